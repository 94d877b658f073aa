import { AsyncResource } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import { Context, runInContext, runOutside } from './context';
import { planCommit } from './commit-resources';
import { checkCopies } from './copies';
import { Deadline, signalError } from './deadline';
import { codeOf, debug, isDebugging } from './debug';
import { afterOutcome, channels } from './diagnostics';
import { Enlistment, type Outcome } from './enlistment';
import {
  describeError,
  InvalidOperationError,
  TransactionAbortedError,
  type TransactionError,
  TransactionInDoubtError,
  TransactionPromotionError,
} from './errors';
import { beforeTransaction } from './loaded-modules';
import type { IsolationLevel, TransactionOptions, TransactionStatus } from './options';
import type { PendingWork, Resource, ResourceManager, Savepoint } from './resource-manager';
import type { Transaction } from './transaction';
import { TransactionManager } from './transaction-manager';

/**
 * open: takes work. closing: waits for work already issued, and can still abort.
 * deciding: the outcome is up to the resources. ended: `status` holds it.
 */
type Phase = 'open' | 'closing' | 'deciding' | 'ended';

/** Something that must finish before the transaction may commit: a scope or a dependent clone. */
export interface Dependent {
  readonly label: string;
}

export interface StateOptions extends TransactionOptions {
  /** The timeout counts from the first resource or participant, so a transaction that has none never expires. */
  timeFromFirstUse?: boolean;
}

/** The life of one transaction, or, with a `parent`, of one savepoint in it. */
export class TransactionState {
  readonly parent: TransactionState | undefined;
  readonly root: TransactionState;
  readonly isolationLevel: IsolationLevel | undefined;
  readonly readOnly: boolean;
  readonly name: string | undefined;
  readonly createdAt = Date.now();
  /** The public face, which offers no commit. */
  readonly transaction: Transaction;
  /** The context that the transaction was created in; cleared when it ends. */
  enclosing: Context | undefined;
  /** For a root, the application's own async context there, likewise. */
  home: AsyncResource | undefined;

  #phase: Phase = 'open';
  #outcome: Outcome | undefined;
  #error: TransactionError | undefined;
  #id: string | undefined;
  #controller: AbortController | undefined;
  #resources: Map<ResourceManager, Resource> | undefined;
  #savepoints: Map<Resource, Savepoint> | undefined;
  /** A root's hold those of its savepoints too, in order. */
  #enlistments: Enlistment[] = [];
  /** A savepoint's enlistments, and the savepoints inside it that have any. */
  #contents: (Enlistment | TransactionState)[] = [];
  #dependents: Set<Dependent> | undefined;
  #blockers: Set<Dependent> | undefined;
  #wake: (() => void) | undefined;
  #undone: Promise<unknown> | undefined;
  #finished: Promise<void> | undefined;
  readonly #deadline: Deadline;

  constructor(
    options: StateOptions,
    expose: (state: TransactionState) => Transaction,
    parent?: TransactionState,
  ) {
    checkCopies();
    beforeTransaction();
    if (options.signal?.aborted) throw signalError(options.signal);
    this.parent = parent;
    this.root = parent?.root ?? this;
    this.home = parent ? undefined : new AsyncResource('TransactionScope', { requireManualDestroy: true });
    this.name = options.name;
    this.readOnly = parent?.readOnly ?? options.readOnly ?? false;
    this.isolationLevel = parent
      ? parent.isolationLevel
      : (options.isolationLevel ?? TransactionManager.defaultIsolationLevel);
    this.transaction = expose(this);
    parent?.addDependent(this, false);
    const timeout = options.timeout ?? (parent ? Infinity : TransactionManager.defaultTimeout);
    this.#deadline = new Deadline(this, timeout, options.signal, options.timeout === undefined);
    if (!options.timeFromFirstUse) this.#deadline.start();
    if (channels.begin.hasSubscribers) channels.begin.publish({ transaction: this.transaction });
  }

  get id(): string {
    return (this.root.#id ??= randomUUID());
  }

  get label(): string {
    return this.name ? `"${this.name}"` : this.parent ? 'a Nested scope' : 'it';
  }

  get status(): TransactionStatus {
    // A released savepoint's work stands or falls with the enclosing transaction.
    if (!this.parent || this.#outcome !== 'Committed') return this.#outcome ?? 'Active';
    let state = this.parent;
    while (state.parent && state.#outcome === 'Committed') state = state.parent;
    return state.status;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#outcome === 'Aborted') this.#controller.abort(this.#error);
    return this.#controller.signal;
  }

  get retryable(): boolean {
    return this.#outcome === 'Aborted' && [...(this.#resources?.values() ?? [])].some((it) => it.retryable);
  }

  get msLeft(): number {
    return this.#deadline.msLeft;
  }

  get isBusy(): boolean {
    return [...(this.#resources?.values() ?? [])].some((it) => it.busy);
  }

  get isOpen(): boolean {
    return this.#phase === 'open';
  }

  /** For `timeFromFirstUse`. A manager with `startsTimeout` calls it at its first real work, which may come after `enlist`. */
  startTimeout(): void {
    this.root.#deadline.start();
  }

  /** Throws unless the transaction still takes work. */
  checkOpen(): void {
    if (this.isOpen) return;
    if (this.#error instanceof TransactionAbortedError || this.#error instanceof TransactionInDoubtError)
      throw this.#error;
    if (this.#outcome === 'Aborted')
      throw new TransactionAbortedError(this.#error!.message, { cause: this.#error });
    throw new InvalidOperationError(
      'TRANSACTION_ENDED',
      'The transaction has ended or is committing, and takes no more work. Await the work before it commits, or hold it open with dependentClone().',
    );
  }

  addDependent(dependent: Dependent, blocksCommit: boolean): void {
    this.checkOpen();
    (blocksCommit ? (this.#blockers ??= new Set()) : (this.#dependents ??= new Set())).add(dependent);
  }

  removeDependent(dependent: Dependent): void {
    this.#dependents?.delete(dependent);
    if (this.#blockers?.delete(dependent) && this.#blockers.size === 0) this.#wake?.();
  }

  addEnlistment(enlistment: Enlistment): void {
    this.checkOpen();
    const { root } = this;
    if (!enlistment.isCallback) this.startTimeout();
    root.#enlistments.push(enlistment);
    let entry: Enlistment | TransactionState = enlistment;
    // Loops stand in for recursion here, so that any depth of nesting works.
    for (
      let state = this as TransactionState;
      state.parent && state.#contents.push(entry) === 1;
      state = state.parent
    )
      entry = state;
  }

  enlist<R extends Resource>(manager: ResourceManager<R>): R {
    this.checkOpen();
    if (this.parent) {
      const resource = this.root.enlist(manager);
      const missing = [];
      for (let it = this as TransactionState; it.parent && !it.#savepoints?.has(resource); it = it.parent)
        missing.push(it);
      if (missing.length > 0 && !resource.savepoint) {
        throw new InvalidOperationError(
          'UNSUPPORTED',
          `${manager.name} has no savepoints, so it cannot be used in a Nested scope.`,
        );
      }
      for (const state of missing.reverse())
        (state.#savepoints ??= new Map()).set(resource, resource.savepoint!(state.transaction));
      return resource;
    }
    let resource = this.#resources?.get(manager) as R | undefined;
    if (!resource) {
      if (!('startsTimeout' in manager)) this.startTimeout();
      resource = manager.open(this.transaction);
      (this.#resources ??= new Map()).set(manager, resource);
      if (isDebugging) debug(this, `enlists ${manager.name}`);
      if (channels.enlist.hasSubscribers)
        channels.enlist.publish({ transaction: this.transaction, resourceManager: manager });
    }
    return resource;
  }

  expire(error: TransactionAbortedError): void {
    if (this.#phase !== 'deciding') void this.abort(error);
    else for (const resource of this.#resources?.values() ?? []) resource.interrupt?.(error);
  }

  /** A rollback that was asked for, which must not pass in silence when it comes too late. */
  async rollback(error: TransactionError): Promise<void> {
    // A callback of this very rollback may be the caller, so wait for the resources alone.
    if (this.#outcome === 'Aborted') return void (await this.#undone);
    if (this.#phase === 'deciding' || this.#phase === 'ended') this.checkOpen();
    return this.abort(error);
  }

  /**
   * Aborts unless it is too late. Resolves once everyone has been told, and never rejects.
   * With a `TransactionInDoubtError`, some of the work may have been committed already.
   */
  abort(error: TransactionError): Promise<void> {
    if (this.#phase === 'deciding' || this.#phase === 'ended') return this.#finished ?? Promise.resolve();
    return this.#end(error instanceof TransactionInDoubtError ? 'InDoubt' : 'Aborted', error)!;
  }

  async commit(): Promise<void> {
    try {
      if (this.#blockers?.size) await this.#unlessAborted();
      this.#checkDependents();
      const alone = this.parent ? undefined : this.#soleParticipant();
      if (!this.parent && !alone && this.#enlistments.length > 0) {
        await this.#prepareParticipants();
        this.#checkDependents();
      }

      this.#phase = 'closing';
      for (const work of this.#work()) {
        const flushing = work.flush?.();
        if (flushing) await this.#unlessAborted(flushing);
      }
      const resources = this.#resources;
      const commitAll =
        resources && resources.size > 1
          ? await this.#unlessAborted(planCommit(resources, this.transaction))
          : undefined;
      if (this.#error) throw this.#error;

      this.#phase = 'deciding';
      if (commitAll) await commitAll();
      else if (resources) await resources.values().next().value!.commit();
      else if (this.#savepoints) await this.#endSavepoints((savepoint) => savepoint.release());
      else if (alone) {
        alone.waiting = false;
        await runOutside(this.enclosing, () => alone.participant.singlePhaseCommit!());
      }
      // The root may have aborted while this savepoint was being released.
      if (this.parent) this.parent.checkOpen();
    } catch (cause) {
      await (this.#finished ?? this.#fail(cause));
      throw this.#error!;
    }
    const finishing = this.#end('Committed', undefined);
    if (finishing) await finishing;
  }

  #fail(cause: unknown): Promise<void> | undefined {
    if (this.#phase === 'deciding' && cause instanceof TransactionInDoubtError)
      return this.#end('InDoubt', cause);
    if (cause instanceof TransactionAbortedError || cause instanceof TransactionPromotionError)
      return this.#end('Aborted', cause);
    return this.#end(
      'Aborted',
      new TransactionAbortedError(`The transaction was aborted: ${describeError(cause)}.`, { cause }),
    );
  }

  #checkDependents(): void {
    this.checkOpen();
    for (const { label } of this.#dependents ?? []) {
      throw new TransactionAbortedError(
        `The transaction was aborted: ${label} was still open at the commit. Await it first.`,
      );
    }
  }

  #soleParticipant(): Enlistment | undefined {
    if (this.#resources || this.#enlistments.length === 0) return undefined;
    const voters = this.#enlistments.filter((it) => it.waiting && !it.isCallback);
    return voters.length === 1 && voters[0]!.participant.singlePhaseCommit ? voters[0] : undefined;
  }

  async #prepareParticipants(): Promise<void> {
    const context = new Context(this.transaction, this.enclosing);
    try {
      // The list may grow meanwhile.
      for (const enlistment of this.#enlistments) {
        if (enlistment.isCallback || !enlistment.waiting) continue;
        await this.#unlessAborted(runInContext(context, () => enlistment.prepare()));
        if (this.#blockers?.size) await this.#unlessAborted();
      }
    } finally {
      context.end();
    }
  }

  /** Waits for `step`, or with none for the blocking clones, but no longer than until an abort. */
  async #unlessAborted<T>(step?: Promise<T>): Promise<T | undefined> {
    this.#deadline.start();
    this.#deadline.keepProcessAlive();
    const result = await new Promise<T | undefined>((resolve, reject) => {
      this.#wake = () => (!step || this.#error) && resolve(undefined);
      step?.then(resolve, reject);
      if (this.#error) resolve(undefined);
    });
    if (this.#error) throw this.#error;
    // Another blocking clone may have been made before this resumed.
    return !step && this.#blockers?.size ? this.#unlessAborted() : result;
  }

  #work(): Iterable<PendingWork> {
    return (this.#resources ?? this.#savepoints)?.values() ?? [];
  }

  async #endSavepoints(end: (savepoint: Savepoint) => Promise<void>): Promise<void> {
    try {
      const savepoints = [...this.#savepoints!.values()];
      await (savepoints.length === 1
        ? end(savepoints[0]!)
        : Promise.all(savepoints.map(async (it) => end(it))));
    } catch (cause) {
      const message = `The transaction was aborted: a savepoint could not be ended: ${describeError(cause)}.`;
      await this.root.abort(new TransactionAbortedError(message, { cause }));
    }
  }

  #end(outcome: Outcome, error: TransactionError | undefined): Promise<void> | undefined {
    const enclosing = this.enclosing;
    this.#phase = 'ended';
    this.#outcome = outcome;
    this.#error = error;
    this.enclosing = this.home = undefined;
    this.#deadline.clear();
    this.#wake?.();
    this.parent?.removeDependent(this);
    if (error || (!this.parent && this.#enlistments.length > 0)) {
      this.#finished = runOutside(enclosing, () => this.#finish(outcome, error));
    } else {
      this.#publishEnd();
    }
    return this.#finished;
  }

  async #finish(outcome: Outcome, error: TransactionError | undefined): Promise<void> {
    // A savepoint whose parent has aborted leaves the undoing and the telling to it.
    const ownsOutcome = !this.parent || this.parent.status === 'Active';
    if (error && ownsOutcome) {
      const open: TransactionState[] = [this];
      for (const state of open)
        for (const it of state.#dependents ?? []) if (it instanceof TransactionState) open.push(it);
      for (const state of open.slice(1)) void state.abort(error);
    }
    let enlistments = ownsOutcome ? this.#takeEnlistments() : [];
    if (this.parent) {
      // Taken out of the root's hands at once, since it may commit before this savepoint is undone.
      const participants = enlistments.filter((it) => it.waiting && !it.isCallback);
      for (const enlistment of enlistments) enlistment.waiting = false;
      enlistments = participants.map((it) => new Enlistment(it.participant, false));
    }
    if (error && ownsOutcome) {
      // The parent must not commit this work while it is still being undone.
      if (this.parent) (this.parent.#blockers ??= new Set()).add(this);
      this.#undone = this.#undo(error);
    }
    if (outcome === 'Aborted') this.#controller?.abort(error);
    await this.#undone;
    this.parent?.removeDependent(this);
    this.#publishEnd();
    if (!this.parent) outcome = this.#outcome!;
    for (const enlistment of enlistments) if (!enlistment.isCallback) await enlistment.notify(outcome);
    for (const enlistment of enlistments) if (enlistment.isCallback) await enlistment.notify(outcome);
  }

  #takeEnlistments(): Enlistment[] {
    const taken = this.#enlistments.splice(0);
    const left = this.#contents.splice(0).reverse();
    for (let it = left.pop(); it; it = left.pop()) {
      if (it instanceof Enlistment) taken.push(it);
      else for (const inner of it.#contents.splice(0).reverse()) left.push(inner);
    }
    return taken;
  }

  #undo(error: TransactionError): Promise<unknown> {
    if (this.#savepoints) return this.#endSavepoints((savepoint) => savepoint.rollback(error));
    const rollback = async (work: PendingWork): Promise<void> => {
      try {
        await work.rollback(error);
      } catch (cause) {
        if (!(cause instanceof TransactionInDoubtError)) throw cause;
        [this.#outcome, this.#error] = ['InDoubt', cause];
      }
    };
    return Promise.all([...this.#work()].map((work) => afterOutcome('A rollback', () => rollback(work))));
  }

  #publishEnd(): void {
    if (isDebugging)
      debug(
        this,
        `${this.parent ? 'savepoint' : 'transaction'} ends: ${this.#outcome}${this.#error ? ` (${codeOf(this.#error.cause ?? this.#error)})` : ''}`,
      );
    if (channels.end.hasSubscribers)
      channels.end.publish({ transaction: this.transaction, error: this.#error });
  }
}
