// Learns what a pool's set-up does to a connection, from one of its own connections.
import { describeError } from '../../core/src/internal';
import { outside } from '../../sql/src/internal';
import { type Client, isUsable, ownQuery, startupOptionsOf } from './driver';

/** The server lists every setting but the role and an application's own, which have a dot in their name. */
const READ_SETTINGS = `
  SELECT lower(name), current_setting(name), source IN ('session', 'client') FROM pg_settings
    WHERE context IN ('user', 'superuser') AND name !~ '^(application_name|transaction_(isolation|read_only|deferrable))$'
  UNION ALL SELECT name, current_setting(name, true), true FROM unnest($1::text[]) name
  UNION ALL SELECT '', concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()), current_database(), session_user), false`;
const DOTTED_NAME = /[a-z_][\w$]*(?:\.[a-z_][\w$]*)+/g;
const ONLY_SETS = /^\s*(?:set\s|select\s+(?:pg_catalog\.)?set_config\(\s*'|select\s+\d+\s*$|$)/i;

export interface SetUp {
  /** Whether the application has code that runs on each new connection. */
  hasSetUp(): boolean;
  /** Whether it has code that runs each time a connection is lent. */
  preparesEachUse(): boolean;
}

export interface Profile {
  readonly id: number;
  /** Kept for its type parsers and options, not for its connection. */
  readonly client: Client;
  /** Equal for the same user in the same database of the same server. */
  readonly identity?: string | undefined;
  readonly settings: ReadonlyMap<string, string>;
  /** The settings that the pool chose, as against the server's defaults. */
  readonly chosen: ReadonlySet<string>;
  /** Why its set-up cannot be carried over to another connection. */
  readonly obstacle: string | undefined;
}

let profileCount = 0;

export class Profiler {
  profile: Profile | undefined;
  readonly #setUp: SetUp;
  readonly #checkOut: () => Promise<Client>;
  readonly #giveBack: (client: Client, discard: boolean) => void;
  readonly #watched = new WeakSet<Client>();
  readonly #names = new Set(['role']);
  #obstacle: string | undefined;
  #loading: Promise<Profile> | undefined;

  constructor(
    setUp: SetUp,
    checkOut: () => Promise<Client>,
    giveBack: (client: Client, discard: boolean) => void,
  ) {
    this.#setUp = setUp;
    this.#checkOut = checkOut;
    this.#giveBack = giveBack;
  }

  noteNew(client: Client): void {
    this.#watched.add(client);
  }

  noteSetUp(query: unknown): void {
    if (this.profile) return;
    const text = String(typeof query === 'string' ? query : (query as { text?: unknown } | null)?.text);
    if (text.split(';').every((statement) => ONLY_SETS.test(statement))) this.#noteNames(text);
    else this.#obstacle ??= 'its connection set-up runs statements other than SET';
  }

  #noteNames(text: string): void {
    for (const name of text.toLowerCase().replaceAll('"', '').match(DOTTED_NAME) ?? []) this.#names.add(name);
  }

  load(): Promise<Profile> {
    return (this.#loading ??= outside(() => this.#read()).catch((error: unknown) => {
      this.#loading = undefined;
      throw error;
    }));
  }

  async #read(): Promise<Profile> {
    const client = await this.#checkOut();
    const ignore = (): void => {};
    client.on('error', ignore);
    this.#noteNames(startupOptionsOf(client));
    const [settings, chosen] = [new Map<string, string>(), new Set<string>()];
    try {
      const { rows } = (await client.query(ownQuery(READ_SETTINGS, [[...this.#names]]))) as {
        rows: [string, string | null, string][];
      };
      for (const [name, value, isChosen] of rows) {
        if (value !== null) settings.set(name, value);
        if (value !== null && isChosen === 't') chosen.add(name);
      }
    } catch (error) {
      // A server that is not quite PostgreSQL can still have transactions of its own.
      if (!String((error as { code?: unknown }).code).match(/^(?:42|0A)/)) throw error;
      this.#obstacle = `its settings cannot be read (${describeError(error)})`;
    } finally {
      if (isUsable(client)) client.off('error', ignore);
      this.#giveBack(client, !isUsable(client));
    }
    if (this.#setUp.hasSetUp() && !this.#watched.has(client))
      this.#obstacle ??= 'it had set up connections before it was enlisted';
    if (this.#setUp.preparesEachUse())
      this.#obstacle ??= 'it has a hook that runs each time it lends a connection';
    return (this.profile = {
      id: ++profileCount,
      client,
      identity: settings.get(''),
      settings,
      chosen,
      obstacle: this.#obstacle,
    });
  }
}
