// Compiled by each compiler and run in a plain Node process by flow.test.ts. Only erasable TypeScript here.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import events from 'node:events';
import http from 'node:http';
import timers from 'node:timers/promises';
import { promiseHooks } from 'node:v8';
import fc from 'fast-check';
import { Transaction, TransactionScope } from 'transaction-scope';

const { cases, hooksOn } = globalThis.harness;
const pause = () => timers.setImmediate();
const now = () => Transaction.current;
const distinct = (all) => assert.equal(new Set(all.filter(Boolean)).size, all.length);
const lost = (message) => ({ code: 'SCOPE_LOST', message });

async function hold(wait = pause, option = undefined) {
  await using scope = new TransactionScope(option);
  const mine = now();
  for (const _round of [1, 2]) {
    await wait();
    assert.equal(now(), mine);
  }
  scope.complete();
  return mine;
}

cases['listeners of one event do not share a scope'] = async () => {
  const emitter = new events.EventEmitter();
  const held = [];
  for (const _listener of [1, 2, 3]) emitter.on('go', () => held.push(hold()));
  emitter.emit('go');
  assert.equal(now(), undefined);
  distinct(await Promise.all(held));
};

cases['a scope is found under a deep stack, in a subclass, and in a recursive function'] = async () => {
  class Strict extends TransactionScope {}
  const deep = (frames, call) => (frames ? [deep(frames - 1, call)][0] : call());
  async function recurse(depth) {
    await using _scope = new Strict('RequiresNew');
    const mine = now();
    const inner = depth ? recurse(depth - 1) : [];
    assert.equal(now(), mine);
    return [mine, ...(await inner)];
  }
  distinct((await Promise.all([deep(200, () => recurse(2)), deep(200, () => recurse(2))])).flat());
};

cases['scopes stay apart while another promise hook comes and goes'] = async () => {
  const held = [hold()];
  for (const _round of [1, 2]) {
    const stop = promiseHooks.onInit(() => {});
    held.push(hold(), hold());
    stop();
    held.push(hold(), hold());
  }
  assert.equal(now(), undefined);
  distinct(await Promise.all(held));
};

cases['other resources in the block do not keep the function in the scope'] = async () => {
  const file = { [Symbol.asyncDispose]: pause };
  {
    await using _before = file;
    await using _outer = new TransactionScope();
    await using _inner = new TransactionScope('RequiresNew');
    await using _after = file;
  }
  assert.equal(now(), undefined);
};

cases['try and finally can stand in for await using'] = async () => {
  async function manual() {
    const scope = new TransactionScope();
    try {
      await pause();
      return now();
    } finally {
      await scope[Symbol.asyncDispose]();
      assert.equal(now(), undefined);
    }
  }
  distinct(await Promise.all([manual(), manual()]));
};

cases['other storages keep their values, even one first used while a scope is open'] = async () => {
  const holder = async (value) => {
    const storage = new AsyncLocalStorage();
    return storage.run(value, hold, () => pause().then(() => assert.equal(storage.getStore(), value)));
  };
  distinct(await Promise.all([holder(1), holder(2), hold(() => new AsyncLocalStorage().run(3, pause))]));
};

cases['requests on a keep-alive socket start outside any scope'] = async () => {
  const entries = [];
  const finished = events.once(process, 'requests done');
  const server = http.createServer((_request, response) => {
    entries.push({ before: now(), held: hold(() => finished) });
    response.end();
  });
  await events.once(server.listen(0, '127.0.0.1'), 'listening');
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  while (entries.length < 3) {
    const [response] = await events.once(
      http.get({ host: '127.0.0.1', port: server.address().port, agent }),
      'response',
    );
    await response.toArray();
  }
  process.emit('requests done');
  agent.destroy();
  server.close();
  assert.ok(entries.every((entry) => entry.before === undefined));
  distinct(await Promise.all(entries.map((entry) => entry.held)));
};

cases['scopes stay apart once the code is optimised'] = async () => {
  for (let round = 0; round < 100; round++)
    distinct(await Promise.all(Array.from({ length: 100 }, () => hold())));
};

cases['hooks are on only while an await using scope is open'] = async () => {
  await TransactionScope.run(() => assert.equal(hooksOn(), 0));
  await hold(() => assert.equal(hooksOn(), 1));
  assert.equal(hooksOn(), 0);
};

cases['synchronous using is refused'] = async () => {
  assert.throws(
    () => {
      using _scope = new TransactionScope();
    },
    lost(/await using/),
  );
  assert.equal(now(), undefined);
};

cases['a scope from an async factory is refused'] = async () => {
  async function factory(wrap, waits) {
    const scope = new TransactionScope();
    if (waits) await pause();
    return wrap(scope);
  }
  for (const waits of [false, true])
    await assert.rejects(
      factory((scope) => scope, waits),
      lost(/async function/),
    );
  await assert.rejects(
    async () => {
      await using _scope = (await factory((scope) => ({ scope }), true)).scope;
      assert.fail('the block ran');
    },
    lost(/left open/),
  );
};

cases['a scope that is never disposed aborts and lets go'] = async () => {
  const left = [];
  const leave = () => {
    new TransactionScope();
    left.push(now());
  };
  await (async () => {
    leave();
    await pause();
  })();
  await new Promise((resolve) => setImmediate(() => resolve(leave())));
  await pause();
  assert.deepEqual(
    left.map((it) => it.status),
    ['Aborted', 'Aborted'],
  );
};

cases['a scope whose function can never resume is let go once collected'] = async () => {
  void hold(() => new Promise(() => {}));
  for (let attempt = 0; attempt < 100 && hooksOn(); attempt++) await pause().then(() => globalThis.gc());
  assert.equal(hooksOn(), 0);
};

cases['an async generator may hold a scope between yields'] = async () => {
  async function* pages() {
    for (const _page of [1, 2]) {
      let mine;
      {
        await using _scope = new TransactionScope();
        await pause();
        mine = now();
      }
      yield mine;
    }
  }
  const seen = [];
  for await (const mine of pages()) seen.push(now() ? undefined : mine);
  distinct(seen);
};

cases['work after a yield inside a scope is refused, and the consumer is untouched'] = async () => {
  const uses = [now, () => pause().then(now), () => ({ then: (resolve) => resolve(now()) })];
  for (const use of uses) {
    async function* rows() {
      await pause();
      await using _scope = new TransactionScope();
      yield 1;
      await use();
    }
    await assert.rejects(async () => {
      for await (const _row of rows()) assert.equal(now(), undefined);
    }, lost(/yield/));
  }
};

cases['the consumer is untouched by a generator that yields again and again inside a scope'] = async () => {
  async function* rows() {
    await using _scope = new TransactionScope();
    yield 1;
    yield 2;
    yield 3;
  }
  for await (const _row of rows()) assert.equal(now(), undefined);
};

cases['the caller of an async function that ends before its first await does not inherit its scope'] =
  async () => {
    const left = [];
    async function leave(fails) {
      new TransactionScope();
      left.push(now());
      if (fails) throw new Error('invalid');
    }
    await leave(false);
    assert.equal(now(), undefined);
    const failing = leave(true);
    assert.equal(now(), undefined);
    await assert.rejects(failing, /invalid/);
    await TransactionScope.run(pause);
    assert.deepEqual(
      left.map((it) => it.status),
      ['Aborted', 'Aborted'],
    );
  };

cases['nor does its next call'] = async () => {
  async function work(fails) {
    const scope = new TransactionScope();
    if (fails) throw new Error('invalid');
    await pause();
    scope.complete();
    await scope[Symbol.asyncDispose]();
  }
  for (const calls of [
    [true, true],
    [true, false],
  ]) {
    const results = await Promise.allSettled(calls.map(work));
    assert.equal(now(), undefined);
    assert.deepEqual(
      results.map((it) => it.status === 'rejected'),
      calls,
    );
  }
};

cases['an owner may settle an older promise before its first await'] = async () => {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  await hold(() => (open(), opened));
  const again = new Promise((resolve) => (open = resolve));
  await using scope = new TransactionScope();
  open();
  const mine = now();
  await again;
  assert.ok(mine && now() === mine);
  scope.complete();
};

const WAITS = {
  none: undefined,
  value: () => 1,
  resolved: () => Promise.resolve(),
  immediate: pause,
  tick: () => new Promise((resolve) => process.nextTick(resolve)),
  thenable: (check) => ({ then: (resolve) => resolve(check()) }),
};
const { program } = fc.letrec((tie) => ({
  program: fc.array(
    fc.oneof(
      { maxDepth: 4, depthSize: 'medium' },
      fc.record({ wait: fc.constantFrom(...Object.keys(WAITS)) }),
      fc.record({
        form: fc.constantFrom('using', 'factory', 'twice', 'run', 'call'),
        option: fc.constantFrom('Required', 'RequiresNew', 'Suppress'),
        awaited: fc.boolean(),
        body: tie('program'),
      }),
    ),
    { maxLength: 4 },
  ),
}));

// The model: a step sees the transaction of the scope that lexically encloses it, whatever else is running.
async function interpret({ form, option, body }, outer, created) {
  const entered = () => {
    if (option === 'Suppress') return undefined;
    if (option === 'Required' && outer) return outer;
    assert.ok(now() && !created.has(now()));
    created.add(now());
    return now();
  };
  if (form === 'run')
    return TransactionScope.run(() => interpret({ form: 'call', body }, entered(), created), { option });
  for (const _round of form === 'twice' ? [1, 2] : [1]) {
    {
      const create = () => new TransactionScope(option);
      await using scope =
        form === 'call' ? null : form === 'factory' ? create() : new TransactionScope(option);
      const expected = scope ? entered() : outer;
      const check = () => assert.equal(now(), expected);
      const started = [];
      for (const step of body) {
        if (step.awaited) await interpret(step, expected, created);
        else if (step.form) started.push(interpret(step, expected, created));
        else if (WAITS[step.wait]) await WAITS[step.wait](check);
        check();
      }
      if (started.length > 0) await Promise.all(started);
      check();
      scope?.complete();
    }
    assert.equal(now(), outer);
  }
}

cases['random nested and concurrent programs match the lexical model'] = () =>
  fc.assert(
    fc.asyncProperty(program, (body) => interpret({ form: 'call', body }, undefined, new Set())),
    { seed: 20_26, numRuns: 400 },
  );
