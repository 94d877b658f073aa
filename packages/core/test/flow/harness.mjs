// Runs compiled cases, counting the promise hooks that the library has on, and prints each result as JSON.
import { subscribe } from 'node:diagnostics_channel';
import { pathToFileURL } from 'node:url';
import { promiseHooks } from 'node:v8';

const { process, setImmediate, console } = globalThis;
let on = 0;
const { createHook } = promiseHooks;
promiseHooks.createHook = (hooks) => {
  const stop = createHook(hooks);
  // Node's own hooks for AsyncLocalStorage come through here too.
  if (hooks.init?.name !== 'init') return stop;
  on++;
  return () => {
    on--;
    stop();
  };
};
subscribe('transaction-scope:error', () => {});

globalThis.harness = { cases: {}, hooksOn: () => on };
await import(pathToFileURL(process.argv[2]));

const results = {};
for (const [name, body] of Object.entries(globalThis.harness.cases)) {
  const failure = await new Promise((resolve) => setImmediate(() => body().then(() => resolve(), resolve)));
  await new Promise(setImmediate);
  results[name] = failure
    ? `${failure.stack}\n${failure.cause?.stack ?? ''}`
    : on
      ? 'hooks were left on'
      : 'ok';
}
console.log(JSON.stringify(results));
