import { clearTimeout, nextTick, setTimeout, TransactionAbortedError } from '../../core/src/internal';
import type { Command, Connection, Effects, Statement } from './driver';
import { abort, abortedBy } from './errors';
import {
  includes,
  innermost,
  nextSequence,
  type Owner,
  type SavepointFrame,
  SavepointStack,
} from './savepoint-stack';
import type { Session } from './session';
import { Settings } from './settings';
import { StallWatch } from './stall-watch';
import { type Caller, type Dispatcher, type Job, StatementQueue } from './statement-queue';

/** Gives the callers of one session their turns, each inside its own savepoints and with its own settings. */
export class Scheduler<N> implements Dispatcher<N> {
  readonly session: Session<N>;
  readonly queue = new StatementQueue<N>(this);
  readonly stack = new SavepointStack();
  /** Why it takes no more work. */
  ended: Error | undefined;
  mayHaveWritten = false;
  isDraining = false;
  /** The error that has made the server refuse further work, until a savepoint before it is rolled back. */
  #failed: { error: Error; owner: Owner } | undefined;
  /** The error of a statement in no savepoint, or of one that failed when its caller could no longer vote. */
  #failure: Error | undefined;
  #settings: Settings<N> | undefined;
  #watch: StallWatch<N> | undefined;
  #outstanding = 0;
  #finished = 0;
  #onDrained: (() => void) | undefined;
  /** The running job, once it has reached the driver with nothing more to do than run. */
  #leader: Job<N> | undefined;

  constructor(session: Session<N>) {
    this.session = session;
  }

  get isBusy(): boolean {
    return this.#outstanding > 0;
  }

  get progress(): number | undefined {
    const [job] = this.queue.running;
    const stalled = job ? job.statement.stall?.() : 0;
    return stalled === undefined ? undefined : this.#finished + stalled;
  }

  get serverFailure(): Error | undefined {
    return this.#failed?.error;
  }

  execute(statement: Statement<N>, owner: Owner, caller: Caller<N> | undefined, effects?: Effects): void {
    if (this.ended) return nextTick(() => statement.settle(this.ended));
    const job = {
      statement,
      owner,
      caller,
      effects,
      sequence: nextSequence(),
      isFirst: !caller?.outstanding,
    };
    this.#count(owner, caller, 1);
    if (caller) {
      this.session.connect(caller.source);
      this.queue.add(job);
    } else {
      this.queue.addFirst([job]);
      this.queue.advance();
    }
  }

  /** Runs SQL of the library's own: as a statement of `caller` or, with none, ahead of all others. */
  step<T>(
    owner: Owner,
    caller: Caller<N> | undefined,
    action: (connection: Connection<N>) => Promise<T>,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let result: T;
      const run: Statement<N>['run'] = (connection, done) =>
        void action(connection).then((value) => ((result = value), done()), done);
      this.execute(
        { text: '', run, settle: (error) => (error ? reject(error) : resolve(result)) },
        owner,
        caller,
      );
    });
  }

  /** A data layer's BEGIN makes others wait at once, unless they were first. */
  claim(owner: Owner): void {
    if (!this.queue.next && this.queue.parked.size === 0 && !this.stack.blocker(owner))
      this.stack.activate(owner);
  }

  #count(owner: Owner, caller: Caller<N> | undefined, change: 1 | -1): void {
    if (caller) caller.outstanding += change;
    for (const frame of owner) if ((frame.outstanding += change) === 0) frame.onIdle?.();
    if ((this.#outstanding += change) === 0) this.#onDrained?.();
  }

  groupOf(job: Job<N>): object | undefined {
    if (!job.caller || job.isAdmitted || !this.stack.blocker(job.owner) || this.mayPass(job))
      return undefined;
    return this.stack.pendingOf(job.owner).find((it) => it.kind !== 'unowned') ?? job;
  }

  /** Whether a job can run inside another's savepoint at once. */
  protected mayPass(job: Job<N>): boolean {
    return [...this.stack.blockers(job.owner)].every((it) => it.admitsOthers);
  }

  canStart({ statement, owner, caller, effects }: Job<N>, last: Job<N> | undefined): boolean {
    if (!last) return this.session.connection !== undefined;
    return (
      last === this.#leader &&
      Boolean(statement.pipelines && last.statement.pipelines && this.session.connection?.canPipeline) &&
      !effects &&
      (this.#settings ? caller === last.caller : caller?.source === last.caller?.source) &&
      this.stack.top === this.stack.lastSent &&
      owner.length === last.owner.length &&
      owner.every((frame, i) => frame === last.owner[i]) &&
      this.queue.parked.size === 0
    );
  }

  start(job: Job<N>, done: (error?: Error) => void): void {
    const { connection, lost } = this.session;
    if (lost || !connection) return nextTick(done, abortedBy(lost));
    let preparing: Promise<void> | undefined;
    try {
      preparing = job.caller && this.#prepare(job, job.caller, connection);
    } catch (error) {
      return nextTick(done, error);
    }
    const run = (): void => {
      this.#leader = job.effects ? undefined : job;
      job.statement.run(connection, done);
    };
    if (!preparing) return run();
    preparing.then(() => (job.dropped ? done() : (run(), this.queue.advance())), done);
  }

  /** Readies the connection for a statement. Gives nothing when there is nothing to wait for. */
  #prepare(job: Job<N>, { source }: Caller<N>, connection: Connection<N>): Promise<void> | undefined {
    const { session, stack } = this;
    const { text } = job.statement;
    const clearing = this.#failed && this.beforeFailedStatement(job);
    if (clearing) return clearing.then(() => this.#prepare(job, job.caller!, connection));
    stack.check(job.owner);
    // The server refuses everything then, and the statement's caller is told so in the driver's own way.
    if (this.#failed) return undefined;

    const begin = session.takeBegin();
    const commands = stack.enter(job.owner, text);
    if (begin) commands.unshift(begin);
    if (!session.dialect.hasWritten)
      this.mayHaveWritten ||= text !== '' && !session.dialect.onlyReads(text ?? '');
    if (session.dialect.settings && (job.effects?.settings.length || source !== session.origin))
      this.#settings ??= new Settings(session, session.dialect.settings);

    const use = (): Promise<void> | undefined => connection.use(source.pool, source.settings?.loaded?.sample);
    const enter = (): Promise<void> | undefined =>
      this.#settings?.enter(job, connection.query)?.then(use) ?? use();
    if (commands.length > 0 && !connection.prepend) return this.#send(commands, connection).then(enter);
    if (commands.length > 0) connection.prepend!(commands);
    return enter();
  }

  /** Gives a promise if it does something about the failure that the job would meet. */
  protected beforeFailedStatement(_job: Job<N>): Promise<void> | undefined {
    return undefined;
  }

  async #send(commands: Command[], connection: Connection<N>): Promise<void> {
    try {
      for (const command of commands) await connection.control(command);
    } catch (error) {
      this.session.onLost(error as Error);
      throw error;
    }
  }

  /** The server has answered the running statement with an error that aborts its transaction. */
  fail(error: Error): void {
    const owner = this.queue.running[0]?.owner ?? [];
    this.#failed ??= { error, owner };
    const frame = innermost(owner);
    if (frame) frame.failure ??= this.#failed.error;
    else this.#failure ??= this.#failed.error;
  }

  finish(job: Job<N>, error: Error | undefined): void {
    this.#finished++;
    this.#leader = this.#leader === job ? undefined : this.#leader;
    if (this.isDraining) this.#failure ??= error;
    this.#watch?.finished(job);
    this.#count(job.owner, job.caller, -1);
  }

  rest(): void {
    if (this.queue.parked.size > 0 || this.queue.running[0]?.statement.stall)
      this.#watch ??= new StallWatch(this);
    this.#watch?.update();
  }

  /** Runs `end` once the frames' statements have finished. Until then it counts as work of `around`. */
  async #whenIdle(
    frames: readonly SavepointFrame[],
    around: Owner,
    caller: Caller<N> | undefined,
    end: () => Promise<void> | undefined,
  ): Promise<void> {
    this.#count(around, caller, 1);
    try {
      for (let i = frames.length - 1; i >= 0; i--) {
        const frame = frames[i]!;
        const earlier = frame.onIdle;
        if (frame.outstanding > 0)
          await new Promise<void>((resolve) => (frame.onIdle = () => (earlier?.(), resolve())));
      }
      const ending = end();
      if (ending) await ending;
    } finally {
      this.#count(around, caller, -1);
    }
  }

  /** Throws if the frames' work cannot be kept. */
  protected check(frames: readonly SavepointFrame[], _around: Owner): Promise<void> | undefined {
    if (this.session.lost) throw this.session.lost;
    for (const frame of frames) if (frame.failure) throw frame.failure;
    this.stack.check([frames[0]!]);
    if (this.#failed && includes(this.#failed.owner, frames[0]!)) throw this.#failed.error;
    return undefined;
  }

  /** Waits for a scope's statements. Rejects if its work cannot be kept. */
  close(frame: SavepointFrame, around: Owner): Promise<void> {
    frame.isClosing = true;
    this.rest();
    return this.#whenIdle([frame], around, undefined, () => this.check([frame], around));
  }

  /** Nothing is sent: the RELEASE travels with the next statement, if there is one. */
  release(frames: readonly SavepointFrame[]): void {
    this.stack.release(frames);
    this.queue.unpark();
  }

  /** Keeps the frames' work, or undoes it and rejects if one of their statements has doomed it. */
  keep(frames: readonly SavepointFrame[], around: Owner, caller: Caller<N>): Promise<void> {
    const refuse = async (cause: unknown): Promise<void> => {
      await this.#undo(frames, around);
      throw new TransactionAbortedError(
        'The work was rolled back, because one of its statements had failed.',
        { cause },
      );
    };
    return this.#whenIdle(frames, around, caller, () => {
      try {
        const checking = this.check(frames, around);
        return checking ? checking.then(() => this.release(frames), refuse) : void this.release(frames);
      } catch (cause) {
        return refuse(cause);
      }
    });
  }

  undo(
    frames: readonly SavepointFrame[],
    around: Owner,
    caller: Caller<N> | undefined,
    limit?: number,
  ): Promise<void> {
    return this.#whenIdle(frames, around, caller, () => this.#undo(frames, around, limit));
  }

  async #undo(frames: readonly SavepointFrame[], around: Owner, limit?: number): Promise<void> {
    const first = frames[0]!;
    if (first.sent && first.abortJoined) {
      first.abortJoined(
        first.failure ?? 'a transaction of the data layer’s own, which had joined it, rolled back',
      );
      return this.release(frames);
    }
    if (first.sent) await this.step(around, undefined, (it) => this.rollBack(first, it, limit));
    else if (first.place) this.stack.rollBack(first);
    for (const frame of frames) frame.state = 'undone';
    this.queue.unpark();
  }

  /** Sent at once, to free the locks. Call it in a turn on the connection. */
  async rollBack(frame: SavepointFrame, connection: Connection<N>, limit?: number): Promise<void> {
    const { session, stack } = this;
    if (!frame.sent) return;
    const silence =
      limit && setTimeout(() => session.onLost(new Error('the server did not answer a rollback')), limit);
    try {
      if (stack.foreignWork(frame).some(({ text }) => !this.isHarmless(text))) {
        throw new TransactionAbortedError(
          `The transaction was aborted: rolling back a savepoint would also have undone statements that are not its own. ${this.adviceOnForeignWork(frame)}`,
        );
      }
      await connection.control({ kind: 'rollbackTo', name: frame.sent.name! });
      this.#failed = undefined;
      this.#settings?.revert(frame.sent.since);
      stack.rollBack(frame);
    } catch (error) {
      abort(session.transaction, error);
      throw error;
    } finally {
      clearTimeout(silence);
    }
  }

  /** Whether nothing is lost if another's rollback takes the statement along. */
  protected isHarmless(text: string | undefined): boolean {
    return text === '';
  }

  protected adviceOnForeignWork(_frame: SavepointFrame): string {
    return 'Put the work that may fail in a Nested scope, and await it before going on.';
  }

  /** Waits for every statement. Rejects if the transaction cannot commit. */
  drain(): Promise<void> | undefined {
    const check = (): undefined => {
      const failure = this.#failure ?? this.#failed?.error ?? this.session.lost;
      if (failure) throw failure;
      if (this.stack.top)
        throw new Error('a BEGIN or SAVEPOINT inside it was never committed or rolled back');
    };
    if (!this.isBusy) return check();
    this.isDraining = true;
    this.rest();
    return new Promise<void>((resolve) => (this.#onDrained = resolve)).then(check);
  }
}
