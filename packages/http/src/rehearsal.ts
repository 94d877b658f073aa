import { type OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Method } from '../../core/src/internal';
import { type Call, FILE_SENDERS, isWriteHead, STREAM_HEADS, streamOf } from './outlet';

type Field = [name: string, value: unknown];

const HOP_BY_HOP = /^(connection|http2-settings|keep-alive|proxy-connection|transfer-encoding|upgrade)$/;
const SINGLE =
  /^(access-control-(allow-credentials|max-age)|age|content-(encoding|language|length|location|md5|range|type)|date|etag|expires|last-modified|location|retry-after|x-content-type-options)$/;

function refuse(code: string, message: string, Kind: ErrorConstructor = TypeError): never {
  throw Object.assign(new Kind(message), { code });
}

export const headersSent = (response: ServerResponse): never =>
  streamOf(response)
    ? refuse('ERR_HTTP2_HEADERS_SENT', 'Response has already been initiated.', Error)
    : refuse('ERR_HTTP_HEADERS_SENT', 'Cannot set headers after they are sent to the client', Error);

/** Headers come as an object, as pairs, or as names and values in turn. */
function fieldsOf(headers: unknown): Field[] {
  let fields = headers as Field[];
  if (!Array.isArray(headers)) fields = Object.entries(headers ?? {});
  else if (!Array.isArray(headers[0]))
    fields = (headers as string[]).flatMap((name, i): Field[] => (i % 2 ? [] : [[name, headers[i + 1]]]));
  return fields.map(([name, value]) => [name.toLowerCase(), value]);
}

/** Node checks an HTTP/2 head only as it sends it. */
function checkHttp2Head(status: number, fields: Field[]): number {
  if (!(status >= 200 && status <= 599))
    refuse('ERR_HTTP2_STATUS_INVALID', `Invalid status code: ${status}`, RangeError);
  for (const [name, value] of fields) {
    const count = value === undefined ? 0 : [value].flat().length;
    if (count === 0 || name === ':status') continue;
    if (name.startsWith(':')) refuse('ERR_HTTP2_INVALID_PSEUDOHEADER', `A response cannot have "${name}".`);
    if (name.includes(' ')) refuse('ERR_INVALID_HTTP_TOKEN', `"${name}" is not a header's name.`);
    if (HOP_BY_HOP.test(name))
      refuse('ERR_HTTP2_INVALID_CONNECTION_HEADERS', `HTTP/2 forbids the header "${name}".`);
    if (count > 1 && SINGLE.test(name))
      refuse('ERR_HTTP2_HEADER_SINGLE_VALUE', `The header "${name}" takes one value.`);
  }
  return status;
}

function checkStreamHead({ name, args }: Call): number {
  const fields = fieldsOf(args[FILE_SENDERS.includes(name) ? 1 : 0]);
  return checkHttp2Head(Number(fields.find(([name]) => name === ':status')?.[1]) || 200, fields);
}

function checkCompatibleHead(set: OutgoingHttpHeaders, [status, ...rest]: unknown[]): number {
  // This API drops `connection` with a warning.
  const given = fieldsOf(rest.find((arg) => typeof arg === 'object')).filter(([it]) => it !== 'connection');
  for (const [name, value] of given)
    if (value == null) refuse('ERR_HTTP2_INVALID_HEADER_VALUE', `The header "${name}" has no value.`);
  return checkHttp2Head(Number(status), Object.entries({ ...set, ...Object.fromEntries(given) }));
}

const isPlainChunk = (args: unknown[]): boolean =>
  (typeof args[0] === 'string' || Buffer.isBuffer(args[0])) && (args[1] == null || args[1] === 'utf8');

/** Node checks these against each other, and against the body. */
const FRAMING = ['content-length', 'transfer-encoding', 'trailer'];

function createDouble(response: ServerResponse, withHead: boolean): ServerResponse {
  const method = response.req?.method === 'HEAD' ? 'HEAD' : 'POST';
  const double = new ServerResponse({ method } as never).on('error', () => {});
  if (!withHead || streamOf(response)) return double;
  double.strictContentLength = response.strictContentLength;
  double.useChunkedEncodingByDefault = response.useChunkedEncodingByDefault ?? true;
  for (const name of FRAMING) if (response.hasHeader(name)) double.setHeader(name, response.getHeader(name)!);
  return double;
}

/** Tries the calls that are held, so that a bad argument throws now rather than after the commit. */
export class Rehearsal {
  readonly #response: ServerResponse;
  readonly #isHeadFinal: boolean;
  #made: ServerResponse | undefined;
  #status: number | undefined;
  #hasEnded = false;

  /** Until the head is written, middleware may change it. */
  constructor(response: ServerResponse, isHeadFinal = true) {
    this.#response = response;
    this.#isHeadFinal = isHeadFinal;
  }

  get #double(): ServerResponse {
    this.#made ??= createDouble(this.#response, this.#isHeadFinal);
    if (this.#hasEnded && !this.#made.writableEnded) this.#made.end();
    return this.#made;
  }

  /** What the client would be told. */
  get status(): number {
    return this.#status ?? this.#response.statusCode;
  }

  play(call: Call): void {
    const { name, args } = call;
    if (isWriteHead(name) || STREAM_HEADS.includes(name)) {
      if (this.#status !== undefined) headersSent(this.#response);
      this.#status = this.#statusOf(call);
    } else if (name === 'write' || name === 'end') {
      this.#write(name, args);
      // An HTTP/2 stream that is written to with no head sends a 200.
      this.#status ??= call.outlet === this.#response ? this.status : 200;
    }
  }

  #write(name: 'write' | 'end', args: unknown[]): void {
    const { 0: chunk, 1: encoding } = args;
    // Some versions of Node leave this to the socket.
    if (
      chunk &&
      encoding &&
      typeof encoding === 'string' &&
      encoding !== 'buffer' &&
      !Buffer.isEncoding(encoding) &&
      !this.#hasEnded
    )
      refuse('ERR_UNKNOWN_ENCODING', `Unknown encoding: ${encoding}`);
    if (!isPlainChunk(args) || this.#response.strictContentLength)
      (this.#double[name] as Method)(...args.filter((arg) => typeof arg !== 'function'));
    this.#hasEnded ||= name === 'end';
  }

  #statusOf(call: Call): number {
    if (call.outlet !== this.#response) return checkStreamHead(call);
    if (streamOf(this.#response)) return checkCompatibleHead(this.#response.getHeaders(), call.args);
    this.#double.statusMessage = this.#response.statusMessage;
    return this.#double.writeHead(...(call.args as [number])).statusCode;
  }
}
