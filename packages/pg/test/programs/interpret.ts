// Runs a program through the public API, as an application would, and writes down what it is told.
import { CompiledQuery } from 'kysely';
import { Transaction, TransactionScope } from 'transaction-scope';
import type { Clock } from './clock';
import { effectOf, type Program, type Step } from './program';
import type { Action, Trace, Unit } from './trace';

const SETTING = "coalesce(current_setting('app.tenant', true), '')";

interface Place {
  /** The units of the async context, outermost first. */
  scopes: Unit[];
  handle?: { query(text: string, values?: unknown[]) };
  /** The units that are open on the handle and not in the async context. */
  begun: Unit[];
  /** Every hand-written transaction that the code stands in. */
  callers: Unit[];
}

export function interpret(program: Program, key: number, { pool, kysely }, clock: Clock) {
  const trace: Trace = { units: [], actions: [], vetoes: [], waits: [] };
  let order = 0;
  const now = () => ({ order: ++order, tick: clock.now });
  const ownersAt = (at: Place, onHandle: boolean) =>
    [...at.scopes, ...(onHandle ? at.begun : [])].sort((a, b) => a.opened.order - b.opened.order);

  function record(step: Step, does: Action['does'], at: Place, onHandle: boolean): Action {
    const owners = ownersAt(at, onHandle);
    const isAwaitedBy = at.callers.filter((it) => it.root === owners[0] && !owners.includes(it));
    const action = {
      step,
      does,
      owners,
      isAwaitedBy,
      handle: onHandle ? at.handle : undefined,
      issued: now(),
    };
    trace.actions.push(action);
    return action;
  }

  async function attempt(action: Action, work) {
    try {
      const result = await work();
      action.row = result?.rows?.[0];
      return result;
    } catch (error) {
      throw (action.error = error);
    } finally {
      action.settled = now();
    }
  }

  function send(step: Step, does: Action['does'], at: Place, text: string, values?: unknown[]) {
    const onHandle = step.via !== 'pool';
    return attempt(record(step, does, at, onHandle), () => (onHandle ? at.handle : pool).query(text, values));
  }

  function open(step: Step, around: Unit | undefined, at: Place): Unit {
    const unit: Unit = { step, root: around?.root, ambient: at.scopes.at(-1), opened: now() };
    unit.root ??= unit;
    trace.units.push(unit);
    return unit;
  }

  /** Runs a scope or an ORM's transaction. An error that is not its body's own is recorded as its end's. */
  async function enclose(step: Step, unit: Unit | undefined, inside: Place, start, onThrow = () => {}) {
    let thrown: unknown;
    const body = (more?: Partial<Place>) =>
      block(step.body, { ...inside, ...more }).catch((error) => {
        if (unit) unit.threw = now();
        onThrow();
        throw (thrown = error);
      });
    try {
      await start(body);
      if (unit) unit.succeeded = true;
    } catch (error) {
      if (error !== thrown) Object.assign(record(step, 'control', inside, true), { error, settled: now() });
      throw error;
    } finally {
      if (unit) unit.closed = now();
    }
  }

  async function inScope({ option, form }: Step, body: () => Promise<void>) {
    if (form === 'run') return TransactionScope.run(body, { option });
    await using scope = new TransactionScope(option);
    await body();
    scope.complete();
  }

  function scope(step: Step, at: Place) {
    const ambient = at.scopes.at(-1);
    const effect = effectOf(step.option, Boolean(ambient));
    if (effect === 'throws')
      return attempt(record(step, 'refuse', at, false), () => inScope(step, async () => {}));
    if (effect === 'joins') {
      const veto = () => void trace.vetoes.push({ unit: ambient, at: now() });
      return enclose(step, undefined, at, (body) => inScope(step, body), veto);
    }
    const unit = effect === 'none' ? undefined : open(step, effect === 'savepoint' ? ambient : undefined, at);
    const inside =
      effect === 'savepoint'
        ? { ...at, scopes: [...at.scopes, unit] }
        : { scopes: unit ? [unit] : [], begun: [], callers: [] };
    return enclose(step, unit, inside, (body) =>
      inScope(step, () => {
        if (effect === 'creates') unit.signal = Transaction.current.signal;
        return body();
      }),
    );
  }

  function orm(step: Step, at: Place) {
    const unit = open(step, at.scopes.at(-1), at);
    // Outside a scope, only what is sent through `trx` is part of it.
    const inside = unit.ambient
      ? { ...at, scopes: [...at.scopes, unit], begun: [] }
      : { ...at, begun: [unit] };
    const handleOf = (trx) => ({
      query: (text, values) => trx.executeQuery(CompiledQuery.raw(text, values)),
    });
    return enclose(step, unit, inside, (body) =>
      kysely.transaction().execute((trx) => body({ handle: handleOf(trx) })),
    );
  }

  async function connect(step: Step, at: Place) {
    const client = await attempt(record(step, 'control', at, false), () => pool.connect());
    // A pool lends the same object again, and the model tells loans apart.
    const inside = { ...at, handle: { query: (text, values) => client.query(text, values) }, begun: [] };
    let isDirty = step.sets;
    try {
      if (step.sets) await send(step, 'set', inside, `SET app.tenant = '${step.id}'`);
      await block(step.body, inside);
    } finally {
      if (step.sets)
        isDirty = await send(step, 'reset', inside, 'RESET app.tenant').then(
          () => false,
          () => true,
        );
      client.release(isDirty);
    }
  }

  async function byHand(step: Step, at: Place, [begin, commit, rollback]: string[]) {
    const unit = open(step, at.begun.at(-1) ?? at.scopes.at(-1), at);
    unit.begin = at.begun[0];
    const inside = { ...at, begun: [...at.begun, unit], callers: [...at.callers, unit] };
    const control = (text: string) => send(step, 'control', inside, text);
    try {
      await control(begin);
      try {
        await block(step.body, inside);
        // The server answers the COMMIT of a failed transaction with this, and no error.
        unit.succeeded = (await control(commit)).command !== 'ROLLBACK';
      } catch (error) {
        unit.threw = now();
        // After a COMMIT, whatever came of it, there is nothing to roll back.
        const hasEnded = commit === 'COMMIT' && trace.actions.filter((it) => it.step === step).length > 1;
        if (!hasEnded) await control(rollback);
        throw error;
      }
    } finally {
      unit.closed = now();
    }
  }

  async function run(step: Step, at: Place): Promise<unknown> {
    const { id, table, variant } = step;
    // Each real transaction has counters of its own, so that no statement waits inside the server.
    const counter = () => [key, ownersAt(at, step.via === 'handle')[0]?.step.id ?? 0];
    const where = 'WHERE program = $1 AND id = $2';
    switch (step.kind) {
      case 'insert':
        return send(step, 'insert', at, `INSERT INTO entries VALUES ($1, $2, ${SETTING})`, [key, id]);
      case 'read': {
        const text = `SELECT ${SETTING} AS seen, ARRAY(SELECT id FROM entries WHERE program = `;
        return variant
          ? send(step, 'read', at, `${text}${key}) AS ids`)
          : send(step, 'read', at, `${text}$1) AS ids`, [key]);
      }
      case 'add':
        return send(step, 'update', at, `UPDATE ${table} SET steps = steps || $3::int ${where}`, [
          ...counter(),
          id,
        ]);
      case 'bump': {
        const { rows } = await send(
          step,
          'lock',
          at,
          `SELECT steps FROM ${table} ${where} FOR UPDATE`,
          counter(),
        );
        await clock.pause(step.ticks);
        return send(step, 'update', at, `UPDATE ${table} SET steps = $3 ${where}`, [
          ...counter(),
          [...rows[0].steps, id],
        ]);
      }
      case 'setLocal':
        return variant
          ? send(step, 'setLocal', at, "SELECT set_config('app.tenant', $1, true)", [id])
          : send(step, 'setLocal', at, `SET LOCAL app.tenant = '${id}'`);
      case 'fail':
        return variant
          ? send(step, 'fail', at, 'SELECT 1 / 0')
          : send(step, 'fail', at, "INSERT INTO entries VALUES ($1, 1 / 0, '')", [key]);
      case 'throw':
        throw new Error(`thrown by #${id}`);
      case 'pause':
        return clock.pause(step.ticks);
      case 'try':
        return block(step.body, at).catch(() => {});
      case 'all':
        for (const it of await Promise.allSettled(step.body.map((it) => run(it, at))))
          if (it.status === 'rejected') throw it.reason;
        return;
      case 'sequence':
        return block(step.body, at);
      case 'scope':
        return scope(step, at);
      case 'orm':
        return orm(step, at);
      case 'connect':
        return connect(step, at);
      case 'begin':
        return byHand(step, at, ['BEGIN', 'COMMIT', 'ROLLBACK']);
      case 'savepoint':
        return byHand(
          step,
          at,
          ['', 'RELEASE ', 'ROLLBACK TO '].map((verb) => `${verb}SAVEPOINT s${id}`),
        );
    }
  }

  async function block(body: Step[], at: Place): Promise<void> {
    for (const step of body) await run(step, at);
  }

  return {
    trace,
    start: () =>
      run({ kind: 'try', body: program.body }, { scopes: [], begun: [], callers: [] }) as Promise<void>,
    onTick: () => void (clock.isPausing || trace.waits.push(now())),
  };
}
