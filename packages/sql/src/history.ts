// What the session remembers of its last statements, such as a generated id, may be another handle's.
import type { PastStatement } from './driver';
import { type Caller, isOut } from './statement-queue';

/** The statements that have run since the first of any handle that is still out. */
export class History<N> {
  readonly #entries: { caller: Caller<N>; text: string | undefined }[] = [];
  #start = 0;

  note(caller: Caller<N>, text: string | undefined): void {
    const entries = this.#entries;
    while (this.#start < entries.length && !isOut(entries[this.#start]!.caller)) this.#start++;
    if (2 * this.#start > entries.length) {
      entries.splice(0, this.#start);
      this.#start = 0;
    }
    const last = entries.at(-1);
    if (text === '' || (last ? last.caller === caller && last.text === text : !isOut(caller))) return;
    entries.push({ caller, text });
  }

  /** From the caller's first statement on. Empty if nobody else has run one since. */
  around(caller: Caller<N>): PastStatement[] {
    const first = isOut(caller) ? this.#entries.findIndex((it) => it.caller === caller) : -1;
    const past = this.#entries
      .slice(first < 0 ? Infinity : first)
      .map(({ text, caller: by }) => ({ text, isOwn: by === caller }));
    return past.every((it) => it.isOwn) ? [] : past;
  }
}
