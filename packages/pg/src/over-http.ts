// Neon's and Vercel's drivers can send a statement as an HTTP request, which goes past every pool.
import {
  currentContext,
  intercept,
  InvalidOperationError,
  type Method,
  watchLoadedModules,
} from '../../core/src/internal';
import { router } from '../../sql/src/internal';

const NEON = /[\\/]node_modules[\\/]@neondatabase[\\/]serverless[\\/]index\.js$/;

const guarded = new WeakSet<object>();

async function unlessInScope(name: string, send: () => unknown): Promise<unknown> {
  if (!router.isEnlisting(currentContext())) return send();
  throw new InvalidOperationError(
    'UNSUPPORTED',
    `${name} sends each statement over HTTP, where it would commit by itself, so nothing was sent. Use the query() of an enlisted pool, or run it under Suppress.`,
  );
}

export function guardVercelPool(pool: object): void {
  if (typeof (pool as { sql?: unknown }).sql === 'function')
    intercept(pool as { sql: Method }, 'sql', (_, send, args) =>
      unlessInScope("The sql tag of Vercel's pool", () => send(...args)),
    );
}

/** With `poolQueryViaFetch`, the `query` of Neon's pool goes over HTTP unless this flag of its own is set. */
export function keepOffHttp(pool: object, isInScope: () => boolean): void {
  const flag = 'hasFetchUnsupportedListeners';
  if (!(flag in pool)) return;
  let own = pool[flag];
  Object.defineProperty(pool, flag, {
    get: () => own || isInScope(),
    set: (value: unknown) => (own = value),
  });
}

function guardNeon(exports: unknown): void {
  const { neonConfig: config } = exports as { neonConfig: { fetchFunction?: Method } };
  if (guarded.has(config)) return;
  guarded.add(config);
  let own = config.fetchFunction;
  const send: Method = (...args) =>
    unlessInScope("Neon's HTTP driver", () => (own ?? (fetch as Method))(...args));
  Object.defineProperty(config, 'fetchFunction', {
    configurable: true,
    get: () => send,
    set: (next: Method) => void (next === send || (own = next)),
  });
}

function isInstalled(name: string): boolean {
  try {
    return Boolean(require.resolve(name));
  } catch {
    return false;
  }
}

/** As an ES module it cannot be reached, but its requests can be told by a header. */
function guardFetch(): void {
  if (guarded.has(globalThis) || !['@neondatabase/serverless', '@vercel/postgres'].some(isInstalled)) return;
  guarded.add(globalThis);
  const original = fetch;
  intercept(globalThis, 'fetch', (_, send, args) =>
    (args[1] as { headers?: Record<string, unknown> } | undefined)?.headers?.['Neon-Connection-String']
      ? unlessInScope("Neon's HTTP driver", () => send(...args))
      : send(...args),
  );
  Object.assign(fetch, original);
}

export function watchForNeon(): void {
  guardFetch();
  watchLoadedModules(NEON, guardNeon, { now: true });
}
