type Site = NodeJS.CallSite & {
  getEnclosingLineNumber(): number | null;
  getEnclosingColumnNumber(): number | null;
};

const USUAL_DEPTH = 64;
const RESUMERS = new Set<string | null>(['next', 'return', 'throw']);
const keepSites = (_error: Error, sites: NodeJS.CallSite[]): NodeJS.CallSite[] => sites;

function capture(above: object, limit: number): Site[] {
  const settings = Error as { prepareStackTrace: unknown; stackTraceLimit: number };
  const { prepareStackTrace, stackTraceLimit } = settings;
  try {
    settings.prepareStackTrace = keepSites;
    settings.stackTraceLimit = limit;
    const holder: { stack?: unknown } = {};
    Error.captureStackTrace(holder, above as () => void);
    if (!Array.isArray(holder.stack)) throw new Error('This runtime gives no call sites.');
    const sites = holder.stack as Site[];
    // Deno's do not say which function they are in.
    if (sites[0] && !sites[0].getEnclosingLineNumber)
      throw new Error("This runtime's call sites are not those of V8.");
    return sites;
  } finally {
    settings.prepareStackTrace = prepareStackTrace;
    settings.stackTraceLimit = stackTraceLimit;
  }
}

/** One function invocation on the stack. */
export class Frame {
  readonly #site: Site;
  #line: number | null | undefined;
  #fileName: string | null | undefined;

  constructor(site: Site) {
    this.#site = site;
  }

  get #functionLine(): number | null {
    return this.#line === undefined ? (this.#line = this.#site.getEnclosingLineNumber()) : this.#line;
  }

  get #file(): string | null {
    return this.#fileName === undefined
      ? (this.#fileName = this.#site.getFileName() ?? null)
      : this.#fileName;
  }

  /** With several promise hooks on, Node calls ours from a frame of its own. */
  get dispatchesHooks(): boolean {
    return this.#file === 'node:internal/promise_hooks';
  }

  get isBuiltin(): boolean {
    return this.#functionLine === null;
  }

  get resumesGenerator(): boolean {
    return this.isBuiltin && RESUMERS.has(this.#site.getFunctionName());
  }

  get location(): string {
    const name = this.#site.getFunctionName();
    const place = `${this.#file ?? '<anonymous>'}:${this.#site.getLineNumber()}`;
    return name ? `${name} (${place})` : place;
  }

  /** Whether it stands earlier in the source than `other`. */
  precedes(other: Frame): boolean {
    const [a, b] = [this.#site, other.#site];
    return (a.getLineNumber()! - b.getLineNumber()! || a.getColumnNumber()! - b.getColumnNumber()!) < 0;
  }

  runsSameFunction(other: Frame): boolean {
    // The file is by far the quickest to read.
    return (
      this.#file === other.#file &&
      this.#functionLine === other.#functionLine &&
      this.#site.getEnclosingColumnNumber() === other.#site.getEnclosingColumnNumber()
    );
  }
}

function toFrames(sites: Site[]): Frame[] {
  let end = sites.length;
  while (end > 0 && sites[end - 1]!.isAsync()) end--;
  const frames: Frame[] = [];
  for (let at = 0; at < end; at++) frames.push(new Frame(sites[at]!));
  return frames;
}

/** The synchronous callers of the function `above`, innermost first. */
export function callersOf(above: object): Frame[] {
  const sites = capture(above, USUAL_DEPTH);
  const frames = toFrames(sites[USUAL_DEPTH - 1]?.isAsync() === false ? capture(above, Infinity) : sites);
  if (frames[0]?.dispatchesHooks) frames.shift();
  return frames;
}

let wasDispatched = false;

/** The first of `callersOf`, at a fraction of the cost. */
export function callerOf(above: object): Frame | undefined {
  const limit = wasDispatched ? 2 : 1;
  const frames = toFrames(capture(above, limit));
  wasDispatched = frames[0]?.dispatchesHooks ?? false;
  if (!wasDispatched) return frames[0];
  return limit === 2 ? frames[1] : callerOf(above);
}
