type Site = NodeJS.CallSite & {
  getEnclosingLineNumber(): number | null;
  getEnclosingColumnNumber(): number | null;
};

const USUAL_DEPTH = 64;
const RESUMERS = new Set<string | null>(['next', 'return', 'throw']);
const keepSites = (_error: Error, sites: NodeJS.CallSite[]): NodeJS.CallSite[] => sites;

function capture(above: object, limit: number): Site[] {
  const previous = {
    prepare: Reflect.get(Error, 'prepareStackTrace') as unknown,
    limit: Error.stackTraceLimit,
  };
  try {
    Error.prepareStackTrace = keepSites;
    Error.stackTraceLimit = limit;
    const holder: { stack?: unknown } = {};
    Error.captureStackTrace(holder, above as () => void);
    if (!Array.isArray(holder.stack)) throw new Error('This runtime gives no call sites.');
    const sites = holder.stack as Site[];
    // Deno's do not say which function they are in.
    if (sites[0] && !sites[0].getEnclosingLineNumber)
      throw new Error("This runtime's call sites are not those of V8.");
    return sites;
  } finally {
    Reflect.set(Error, 'prepareStackTrace', previous.prepare);
    Error.stackTraceLimit = previous.limit;
  }
}

/** One function invocation on the stack. */
export class Frame {
  readonly #site: Site;
  #line: number | null | undefined;

  constructor(site: Site) {
    this.#site = site;
  }

  get #functionLine(): number | null {
    return this.#line === undefined ? (this.#line = this.#site.getEnclosingLineNumber()) : this.#line;
  }

  get isBuiltin(): boolean {
    return this.#functionLine === null;
  }

  get resumesGenerator(): boolean {
    return this.isBuiltin && RESUMERS.has(this.#site.getFunctionName());
  }

  get location(): string {
    const name = this.#site.getFunctionName();
    const place = `${this.#site.getFileName() ?? '<anonymous>'}:${this.#site.getLineNumber()}`;
    return name ? `${name} (${place})` : place;
  }

  /** Whether it stands earlier in the source than `other`. */
  precedes(other: Frame): boolean {
    const [a, b] = [this.#site, other.#site];
    return (a.getLineNumber()! - b.getLineNumber()! || a.getColumnNumber()! - b.getColumnNumber()!) < 0;
  }

  runsSameFunction(other: Frame): boolean {
    return (
      this.#functionLine === other.#functionLine &&
      this.#site.getEnclosingColumnNumber() === other.#site.getEnclosingColumnNumber() &&
      this.#site.getFileName() === other.#site.getFileName()
    );
  }
}

function toFrames(sites: Site[]): Frame[] {
  let end = sites.length;
  while (end > 0 && sites[end - 1]!.isAsync()) end--;
  // With several promise hooks on, Node calls ours from a frame of its own.
  const start = sites[0]?.getFileName() === 'node:internal/promise_hooks' ? 1 : 0;
  return sites.slice(start, end).map((site) => new Frame(site));
}

/** The synchronous callers of the function `above`, innermost first. */
export function callersOf(above: object): Frame[] {
  const sites = capture(above, USUAL_DEPTH);
  return toFrames(sites[USUAL_DEPTH - 1]?.isAsync() === false ? capture(above, Infinity) : sites);
}

/** The first of `callersOf`, at a fraction of the cost. */
export function callerOf(above: object): Frame | undefined {
  return toFrames(capture(above, 2))[0];
}
