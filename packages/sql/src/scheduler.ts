import { nextTick } from '../../core/src/internal';
import { Admission } from './admission';
import { CursorWatch } from './cursor-watch';
import type { Command, Connection, Effects, Statement } from './driver';
import { abortedBy } from './errors';
import { History } from './history';
import { Leftovers } from './leftovers';
import type { Opening } from './opening';
import { innermost, nextSequence, type Owner } from './savepoint-stack';
import { Savepoints } from './savepoints';
import type { Session } from './session';
import { Settings } from './settings';
import { type Caller, type Dispatcher, type Job, StatementQueue } from './statement-queue';

/** Gives the callers of one session their turns, each inside its own savepoints and with its own settings. */
export class Scheduler<N> implements Dispatcher<N> {
  readonly session: Session<N>;
  readonly queue = new StatementQueue<N>(this);
  readonly savepoints = this.createSavepoints();
  readonly leftovers = new Leftovers<N>();
  /** Present once callers may differ in their settings. */
  settings: Settings<N> | undefined;
  /** Why it takes no more work. */
  ended: Error | undefined;
  /** The error of a statement in no savepoint, or of one that failed when its caller could no longer vote. */
  failure: Error | undefined;
  mayHaveWritten = false;
  /** No statement has taken a snapshot yet, so none of our own may. */
  isEarly = true;
  isDraining = false;
  readonly #history = new History<N>();
  /** Present once there have been savepoints or named locks. */
  #admission: Admission<N> | undefined;
  #cursorWatch: CursorWatch<N> | undefined;
  /** A scope's work has waited in the group of a handle's frame, so one group need not keep all others out. */
  #hasSplitScope = false;
  #outstanding = 0;
  #finished = 0;
  #onDrained: (() => void) | undefined;
  /** The running job, once it has reached the driver with nothing more to do than run. */
  #leader: Job<N> | undefined;

  constructor(session: Session<N>) {
    this.session = session;
  }

  protected createSavepoints(): Savepoints<N> {
    return new Savepoints(this);
  }

  protected createAdmission(): Admission<N> {
    return new Admission(this);
  }

  get isBusy(): boolean {
    return this.#outstanding > 0;
  }

  get progress(): number | undefined {
    const [job] = this.queue.running;
    const stalled = job ? job.statement.stall?.() : 0;
    return stalled === undefined ? undefined : this.#finished + stalled;
  }

  execute(
    statement: Statement<N>,
    owner: Owner,
    caller: Caller<N> | undefined,
    effects?: Effects,
    opening?: Opening,
  ): void {
    if (this.ended) return nextTick(() => statement.settle(this.ended));
    const job = {
      statement,
      owner,
      caller,
      effects,
      sequence: nextSequence(),
      isFirst: !caller?.outstanding,
    };
    this.count(owner, caller, 1);
    if (effects || owner.length > 0 || this.savepoints.stack.top) this.#admission ??= this.createAdmission();
    if (!caller) {
      this.queue.addFirst([job]);
      this.queue.advance();
    } else if (opening) {
      opening.wait((error) => {
        if (!error) return this.#add(job);
        this.finish(job, error);
        nextTick(() => statement.settle(error));
      });
    } else {
      this.#add(job);
    }
  }

  #add(job: Job<N>): void {
    this.session.connect(job.caller!.source);
    this.queue.add(job);
  }

  /** Runs SQL of the library's own: as a statement of `caller` or, with none, ahead of all others. */
  step<T>(
    owner: Owner,
    caller: Caller<N> | undefined,
    action: (connection: Connection<N>) => Promise<T>,
    opening?: Opening,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let result: T;
      const run: Statement<N>['run'] = (connection, done) =>
        void action(connection).then((value) => ((result = value), done()), done);
      this.execute(
        { text: '', run, settle: (error) => (error ? reject(error) : resolve(result)) },
        owner,
        caller,
        undefined,
        opening,
      );
    });
  }

  /** A data layer's BEGIN makes statements from elsewhere wait at once, unless they were first. */
  claim(owner: Owner): void {
    const { stack } = this.savepoints;
    if (!this.queue.next && this.queue.parked.size === 0 && !stack.blocker(owner)) stack.activate(owner);
  }

  /** Counts work that has been issued, or has finished. */
  count(owner: Owner, caller: Caller<N> | undefined, change: 1 | -1): void {
    if (caller) caller.outstanding += change;
    for (const frame of owner) if ((frame.outstanding += change) === 0) frame.onIdle?.();
    if ((this.#outstanding += change) === 0) this.#onDrained?.();
  }

  groupOf(job: Job<N>): object | undefined {
    if (!job.caller || job.admittedAs || !this.#admission) return undefined;
    const { stack } = this.savepoints;
    if (this.leftovers.conflictOf(job) || this.#isBehindOwnWork(job)) return job;
    if (!stack.blocker(job.owner)) return undefined;
    const pending = stack.pendingOf(job.owner);
    const group = pending.find((it) => it.kind !== 'unowned');
    this.#hasSplitScope ||= group?.kind !== 'scope' && pending.some((it) => it.kind === 'scope');
    if (group) stack.overtake(job.owner);
    return !stack.blocker(job.owner) || this.#admission.mayPass(job) ? undefined : (group ?? job);
  }

  parked(job: Job<N>): void {
    this.session.trace?.wait(job.statement.text);
  }

  opensSavepoint({ owner }: Job<N>): boolean {
    return !this.#hasSplitScope && this.savepoints.stack.pendingOf(owner).length > 0;
  }

  /** A handle's statements keep their order, even when the first waits for a lock and not for a savepoint. */
  #isBehindOwnWork({ caller, sequence, isFirst }: Job<N>): boolean {
    if (isFirst || !caller!.takenAt || !this.leftovers.holdsLocks) return false;
    return [...this.queue.parked.values()].some(([it]) => it!.caller === caller && it!.sequence < sequence);
  }

  canStart({ statement, owner, caller, effects }: Job<N>, last: Job<N> | undefined): boolean {
    if (!last) return this.session.connection !== undefined;
    return (
      last === this.#leader &&
      Boolean(statement.pipelines && last.statement.pipelines && this.session.connection?.canPipeline) &&
      !effects &&
      (this.settings ? caller === last.caller : caller?.source === last.caller?.source) &&
      this.savepoints.stack.top === this.savepoints.stack.lastSent &&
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
      preparing = job.caller && this.#prepare(job, connection);
    } catch (error) {
      return nextTick(done, error);
    }
    if (!preparing) return this.#run(job, connection, done);
    preparing.then(
      () => (job.dropped ? done() : (this.#run(job, connection, done), this.queue.advance())),
      done,
    );
  }

  #run(job: Job<N>, connection: Connection<N>, done: (error?: Error) => void): void {
    this.#leader = job.effects ? undefined : job;
    job.statement.run(connection, done);
  }

  /** Readies the connection for a statement. Gives nothing when there is nothing to wait for. */
  #prepare(job: Job<N>, connection: Connection<N>): Promise<void> | undefined {
    const { session, savepoints } = this;
    const { text } = job.statement;
    const clearing = savepoints.failure && savepoints.beforeFailedStatement(job.owner);
    if (clearing) return clearing.then(() => this.#prepare(job, connection));
    savepoints.stack.check(job.owner);
    // The server refuses everything then but a rollback, and the caller is told so in the driver's own way.
    if (savepoints.failure && !job.effects?.verify) return undefined;
    if (savepoints.failure) throw abortedBy(savepoints.failure);

    // A frame that has run nothing need not be made around a guest. Only a hand-written one may mean it as its own.
    const { top } = savepoints.stack;
    if (job.admittedAs && (top?.knowsItsWork || top?.abortJoined)) savepoints.stack.overtake(job.owner);
    const begin = session.takeBegin();
    const commands = savepoints.stack.enter(job.owner, text, job.admittedAs);
    if (begin) commands.unshift(begin);
    for (const command of commands) session.trace?.command(command);
    session.trace?.statement(text);
    this.isEarly &&= text !== undefined && Boolean(session.dialect.settings?.takesNoSnapshot(text));
    this.mayHaveWritten ||= text !== '' && Boolean(session.dialect.mayWrite?.(text ?? ''));
    if (commands.length > 0 && !connection.prepend)
      return this.#send(commands, connection).then(() => this.#enter(job, connection));
    if (commands.length > 0) connection.prepend!(commands);
    return this.#enter(job, connection);
  }

  /** Makes the connection the caller's. */
  #enter(job: Job<N>, connection: Connection<N>): Promise<void> | undefined {
    const { session } = this;
    const { effects } = job;
    if (session.dialect.settings && (effects?.settings.length || job.caller!.source !== session.origin))
      this.settings ??= new Settings(session, session.dialect.settings);
    const early = effects?.atCommit.find((it) => it.precedes);
    return early && !this.isEarly && this.#leadsTransaction(job)
      ? early.run(connection.query).then(() => this.#applySettings(job, connection))
      : this.#applySettings(job, connection);
  }

  #applySettings(job: Job<N>, connection: Connection<N>): Promise<void> | undefined {
    const applying = this.settings?.enter(job, connection.query);
    return applying ? applying.then(() => this.#use(job, connection)) : this.#use(job, connection);
  }

  #use(job: Job<N>, connection: Connection<N>): Promise<void> | undefined {
    const { effects } = job;
    const caller = job.caller!;
    if (effects?.verify)
      return effects
        .verify(connection.query)
        .then((real) => ((job.effects = real), this.#enter(job, connection)));
    if (effects) this.leftovers.note(job);
    let using = connection.use(caller.source.pool, caller.source.settings?.loaded?.sample);
    const past = effects?.guardIds && this.#history.around(caller);
    if (past?.length) using = Promise.resolve(using).then(() => effects!.guardIds!(connection.query, past));
    this.#history.note(caller, job.statement.text);
    if (!effects?.locks.some((it) => it.action === 'unlock')) return using;
    return Promise.resolve(using).then(() =>
      this.leftovers.pin(job, this.session.dialect.locks, connection.query),
    );
  }

  #leadsTransaction({ owner }: Job<N>): boolean {
    const start = innermost(owner.map((it) => it.transaction))?.sent?.logStart;
    return start !== undefined && this.savepoints.stack.log.slice(start, -1).every((it) => it.text === '');
  }

  async #send(commands: Command[], connection: Connection<N>): Promise<void> {
    try {
      for (const command of commands) await connection.control(command);
    } catch (error) {
      this.session.onLost(error as Error);
      throw error;
    }
  }

  finish(job: Job<N>, error: Error | undefined): void {
    this.#finished++;
    if (this.#leader === job) this.#leader = undefined;
    if (this.isDraining) this.failure ??= error;
    if (job.effects?.locks.length) {
      if (error) this.leftovers.wasInterrupted = true;
      else this.leftovers.noteUnlocks(job);
      nextTick(() => this.wake());
    }
    this.#admission?.finished(job);
    this.count(job.owner, job.caller, -1);
  }

  /** Call when something that others may be waiting for has ended. */
  wake(): void {
    this.#admission?.changed();
    this.queue.unpark();
  }

  rest(): void {
    if (this.queue.running[0]?.statement.stall) this.#cursorWatch ??= new CursorWatch(this);
    this.#cursorWatch?.update();
    this.#admission?.update();
  }

  /** Waits for every statement. Rejects if the transaction cannot commit. */
  drain(): Promise<void> | undefined {
    const check = (): undefined => {
      const failure = this.failure ?? this.savepoints.failure ?? this.session.lost;
      if (failure) throw failure;
      if (this.savepoints.stack.top)
        throw new Error('a BEGIN or SAVEPOINT inside it was never committed or rolled back');
    };
    if (!this.isBusy) return check();
    this.isDraining = true;
    this.rest();
    return new Promise<void>((resolve) => (this.#onDrained = resolve)).then(check);
  }
}
