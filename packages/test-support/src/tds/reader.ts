// Decodes what a client sends (MS-TDS 2.2.6), for the types that the tests use: integers, bit and nvarchar.
export type Value = number | string | null;

const INTN = 0x26;
const BITN = 0x68;
const INT4 = 0x38;
const NVARCHAR = 0xe7;
const ROW = 0xd1;
const UNLIMITED = 0xffff;

export class Reader {
  readonly #data: Buffer;
  #at = 0;

  constructor(data: Buffer) {
    this.#data = data;
  }

  get remaining(): number {
    return this.#data.length - this.#at;
  }

  bytes(count: number): Buffer {
    return this.#data.subarray(this.#at, (this.#at += count));
  }

  uint(size: number): number {
    return this.bytes(size).readUIntLE(0, size);
  }

  text(characters: number): string {
    return this.bytes(characters * 2).toString('utf16le');
  }

  skipHeaders(): this {
    this.bytes(this.uint(4) - 4);
    return this;
  }

  /** Reads a TYPE_INFO, and gives the function that reads a value of that type. */
  #type(): () => Value {
    const type = this.uint(1);
    const integer = (size: number): Value =>
      size === 0 ? null : this.bytes(size).readIntLE(0, Math.min(size, 6));
    if (type === INT4) return () => integer(4);
    if (type === INTN || type === BITN) {
      this.uint(1);
      return () => integer(this.uint(1));
    }
    if (type !== NVARCHAR) throw new Error(`The stand-in does not know the TDS type ${type}.`);
    const chunked = this.uint(2) === UNLIMITED;
    this.bytes(5);
    return () => {
      if (!chunked) {
        const size = this.uint(2);
        return size === UNLIMITED ? null : this.text(size / 2);
      }
      if (this.bytes(8).readBigInt64LE() === -1n) return null;
      const chunks: Buffer[] = [];
      for (let size = this.uint(4); size > 0; size = this.uint(4)) chunks.push(this.bytes(size));
      return Buffer.concat(chunks).toString('utf16le');
    };
  }

  rpc(): { procedure: string; parameters: [string, Value][] } {
    const length = this.skipHeaders().uint(2);
    const procedure =
      length === UNLIMITED ? (this.uint(2) === 10 ? 'sp_executesql' : 'unknown') : this.text(length);
    this.uint(2);
    const parameters: [string, Value][] = [];
    while (this.remaining > 0) {
      const name = this.text(this.uint(1));
      this.uint(1);
      parameters.push([name, this.#type()()]);
    }
    return { procedure, parameters };
  }

  bulkRows(): Value[][] {
    this.uint(1);
    const columns = Array.from({ length: this.uint(2) }, () => {
      this.bytes(6);
      const read = this.#type();
      this.text(this.uint(1));
      return read;
    });
    const rows: Value[][] = [];
    while (this.uint(1) === ROW) rows.push(columns.map((read) => read()));
    return rows;
  }
}
