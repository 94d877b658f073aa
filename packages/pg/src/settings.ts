import { InvalidOperationError } from '../../core/src/internal';
import type { Origin, PgConnection } from './connection';
import { type Client, startupOptionsOf, withOptionsOf } from './driver';
import type { Profile } from './profile';
import type { Source } from './source';

const SWAP = `SELECT current_setting(name, true), set_config(name, value, true)
  FROM unnest($1::text[], $2::text[]) AS wanted (name, value)`;

interface State {
  readonly source: Source;
  /** What the transaction had made of a setting when it was last swapped out. Pools that agree on it share that. */
  readonly changed: ReadonlyMap<string, string | null>;
}

function differences(a: Profile, b: Profile): string[] {
  const names = [...new Set([...a.chosen, ...b.chosen])];
  return names.filter((name) => a.settings.get(name) !== b.settings.get(name));
}

function obstacle(host: Source, guest: Source): string | undefined {
  for (const { profiler, lender } of [guest, host])
    if (profiler.profile!.obstacle) return `for ${lender.name}, ${profiler.profile!.obstacle}`;
  const [a, b] = [host.profiler.profile!, guest.profiler.profile!];
  if (a.identity !== b.identity) return 'they have reached different servers, databases or users';
  const fixed = differences(a, b).find((name) => name.startsWith('default_transaction_'));
  return fixed && `they differ in ${fixed}`;
}

/** On a connection that several pools share, gives each statement the settings of its own pool. */
export class Settings {
  /** Another pool has changed its session, so it must not be lent again. */
  soiled = false;
  readonly #host: Source;
  readonly #borrowed: boolean;
  readonly #connection: PgConnection;
  /** Settings that a statement has set for its session, which is to say for its own pool alone. */
  readonly #apart = new Set<string | undefined>();
  readonly #initial: State;
  readonly #atSavepoint = new Map<string, State>();
  #state: State;

  constructor(origin: Origin, connection: PgConnection) {
    this.#host = origin.source!;
    this.#borrowed = origin.borrowed ?? false;
    this.#connection = connection;
    this.#state = this.#initial = { source: this.#host, changed: new Map() };
  }

  enter(source: Source): Promise<void> | undefined {
    return source === this.#state.source ? undefined : this.#switchTo(source);
  }

  /** Call before a statement sets `name`, or who knows what, for the session. */
  keepApart(name: string | undefined): void {
    this.#apart.add(name);
    this.soiled ||= this.#state.source !== this.#host;
  }

  #keyOf(profile: Profile, name: string): string {
    return JSON.stringify([name, this.#apart.has(name) ? profile.id : profile.settings.get(name)]);
  }

  async #switchTo(source: Source): Promise<void> {
    const host = this.#host;
    if (this.#borrowed) this.#refuse(source, 'that is a client taken before the scope');
    if (this.#apart.has(undefined))
      this.#refuse(source, 'a statement has changed settings of the session that cannot be told apart');
    const [own, to] = await Promise.all([host.profiler.load(), source.profiler.load()]);
    const why = obstacle(host, source);
    if (why) this.#refuse(source, why);

    const from = this.#state.source.profiler.profile!;
    const changed = new Map(this.#state.changed);
    const names = [...new Set([...differences(from, to), ...this.#apart])] as string[];
    // NULL resets a setting to what the connection started with, which may be its own pool's choice.
    const unset = (name: string): string | null =>
      startupOptionsOf(own.client).toLowerCase().includes(name) ? '' : null;
    const values = names.map(
      (name) => changed.get(this.#keyOf(to, name)) ?? to.settings.get(name) ?? unset(name),
    );
    const rows = names.length > 0 ? await this.#connection.read(SWAP, [names, values]) : [];
    rows.forEach(([previous], i) => changed.set(this.#keyOf(from, names[i]!), previous!));
    this.#state = { source, changed };
  }

  #refuse(guest: Source, why: string): never {
    throw new InvalidOperationError(
      'UNSUPPORTED',
      `${guest.lender.name} cannot share the connection of ${this.#host.lender.name}: ${why}. Change that, or enlist one of them with { share: false }.`,
    );
  }

  lend(client: Client, send: () => void): void {
    const { source } = this.#state;
    if (source === this.#host) send();
    else withOptionsOf(source.profiler.profile!.client, client, send);
  }

  mark(savepoint: string): void {
    this.#atSavepoint.set(savepoint, this.#state);
  }

  /** The server undoes settings along with a savepoint. */
  revert(savepoint: string): void {
    this.#state = this.#atSavepoint.get(savepoint) ?? this.#initial;
  }
}
