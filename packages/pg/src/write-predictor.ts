const SLOTS = 1024;
const SAMPLES = 32;
/** In transactions. It bounds how often a guess can be wrong. */
const EVIDENCE = 64;

/** Guesses which statements are followed by a write. Only speed depends on it, so texts may share a slot. */
export class WritePredictor {
  readonly #counts = new Uint8Array(SLOTS);

  slotOf(text: string): number {
    const step = Math.ceil(text.length / SAMPLES);
    let hash = text.length;
    for (let at = text.length - 1; at >= 0; at -= step)
      hash = (Math.imul(hash, 31) + text.charCodeAt(at)) | 0;
    return (hash ^ (hash >>> 16)) & (SLOTS - 1);
  }

  expectsWrite(slot: number): boolean {
    return this.#counts[slot] === EVIDENCE;
  }

  confirm(slot: number): void {
    if (!this.expectsWrite(slot)) this.#counts[slot]!++;
  }

  forget(slot: number): void {
    this.#counts[slot] = 0;
  }
}
