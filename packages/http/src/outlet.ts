import type { ServerResponse } from 'node:http';
import type { ServerHttp2Stream } from 'node:http2';
import type { Method } from '../../core/src/internal';

/** What a response can be written to. */
export type Outlet = ServerResponse | ServerHttp2Stream;

/** A call of one of an outlet's senders. */
export interface Call {
  readonly outlet: Outlet;
  readonly name: string;
  readonly args: unknown[];
  /** The method that it was meant for. */
  readonly send: Method;
}

export const FILE_SENDERS = ['respondWithFile', 'respondWithFD'];
export const STREAM_HEADS = ['respond', ...FILE_SENDERS];
const STREAM_SENDERS = [...STREAM_HEADS, 'write', 'end', 'close'];
/** `flush` is what compression adds. */
const RESPONSE_SENDERS = ['writeHead', 'writeHeader', 'write', 'end', 'flushHeaders', 'flush'];

export const isWriteHead = (name: string): boolean => name === 'writeHead' || name === 'writeHeader';

/** The stream behind an HTTP/2 response. */
export function streamOf(response: ServerResponse): ServerHttp2Stream | undefined {
  const { stream } = response as { stream?: Partial<ServerHttp2Stream> };
  return typeof stream?.respond === 'function' ? (stream as ServerHttp2Stream) : undefined;
}

export function outletsOf(response: ServerResponse): Outlet[] {
  const stream = streamOf(response);
  return stream ? [response, stream] : [response];
}

/** The methods that send part of the response. Those for a 1xx are not among them, as it tells of no outcome. */
export function sendersOf(response: ServerResponse): Omit<Call, 'args'>[] {
  const senders = [];
  for (const outlet of outletsOf(response)) {
    for (const name of outlet === response ? RESPONSE_SENDERS : STREAM_SENDERS) {
      const send = outlet[name as 'write'] as Method | undefined;
      if (send) senders.push({ outlet, name, send: send.bind(outlet) });
    }
  }
  return senders;
}
