import type { IsolationLevel, Transaction } from '../../core/src/internal';

/** PostgreSQL's REPEATABLE READ is snapshot isolation, and its READ UNCOMMITTED is READ COMMITTED. */
export const ISOLATION: Record<IsolationLevel, { sql: string; strength: number }> = {
  ReadUncommitted: { sql: 'READ UNCOMMITTED', strength: 1 },
  ReadCommitted: { sql: 'READ COMMITTED', strength: 1 },
  RepeatableRead: { sql: 'REPEATABLE READ', strength: 2 },
  Snapshot: { sql: 'REPEATABLE READ', strength: 2 },
  Serializable: { sql: 'SERIALIZABLE', strength: 3 },
};

const packets = new Map<string, Buffer>();

function message(type: string, body: string): Buffer {
  const buffer = Buffer.from(`${type}\0\0\0\0${body}`, 'latin1');
  buffer.writeInt32BE(buffer.length - 1, 1);
  return buffer;
}

/** Parse, Bind and Execute for the transaction's BEGIN: unnamed, with no parameters and no row limit. */
export function beginPacket({ isolationLevel, readOnly }: Transaction): Buffer {
  const text = `BEGIN${isolationLevel ? ` ISOLATION LEVEL ${ISOLATION[isolationLevel].sql}` : ''}${readOnly ? ' READ ONLY' : ''}`;
  let packet = packets.get(text);
  if (!packet) {
    packet = Buffer.concat([
      message('P', `\0${text}\0\0\0`),
      message('B', '\0'.repeat(8)),
      message('E', '\0'.repeat(5)),
    ]);
    packets.set(text, packet);
  }
  return packet;
}
