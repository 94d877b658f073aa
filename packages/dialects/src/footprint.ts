// Works out whether one statement might wait for the locks of others, from what they do to which tables.

export const Access = {
  read: 0,
  insert: 1,
  write: 2,
  /** Keeps out even a foreign key's check. */ lock: 3,
  exclusive: 4,
} as const;

/** Stands for the tables of SQL that is not known until it runs. */
export const ANY_TABLE = '*';

export class Footprint {
  readonly tables = new Map<string, number>();
  /** The tables that its foreign keys are checked against. */
  readonly parents = new Set<string>();
  /** The tables that it keeps even readers out of. */
  readonly closed = new Set<string>();
  /** Whether it might change anything at all. */
  changes = false;
  hidesSettings = false;

  add(table: string, access: number): void {
    this.tables.set(table, Math.max(access, this.tables.get(table) ?? 0));
    this.changes ||= access > Access.read;
  }

  #accessTo(table: string): number {
    if (table === ANY_TABLE) return Math.max(-1, ...this.tables.values());
    return Math.max(this.tables.get(table) ?? -1, this.tables.get(ANY_TABLE) ?? -1);
  }

  /** Why it cannot run inside the owner's savepoint, if it cannot. */
  conflictWith(owner: Footprint): string | undefined {
    if (owner.hidesSettings)
      return 'that has changed settings inside a function, and they cannot be kept from it';
    const closed = [...this.tables.keys()].find((it) => owner.closed.has(it) || owner.closed.has(ANY_TABLE));
    if (closed) return `that keeps even readers out of ${closed}`;
    if (!this.changes) return undefined;
    const overlaps = (table: string): boolean => {
      const [own, other] = [this.#accessTo(table), owner.#accessTo(table)];
      if (own >= 0 && other >= 0 && Math.max(own, other) === Access.exclusive) return true;
      if (own >= Access.write && other >= Access.insert) return true;
      return (
        (this.parents.has(table) && other >= Access.lock) || (owner.parents.has(table) && own >= Access.lock)
      );
    };
    const table = [...this.tables.keys(), ...this.parents].find(overlaps);
    return table && `both may need locks${table === ANY_TABLE ? '' : ` on ${table}`}`;
  }
}
