import { once } from 'node:events';
import net from 'node:net';

export interface Proxy extends AsyncDisposable {
  url: string;
  /** How often a client has spoken after the server had. */
  roundTrips: number;
  /** Changes what a client sends. */
  rewrite?: (chunk: Buffer) => Buffer;
  /** Cuts the connection in place of the reply to a request with this text. */
  cutAfter?: string | Buffer;
}

export async function startProxy(target: string): Promise<Proxy> {
  const url = new URL(target);
  const upstream = { host: url.hostname, port: Number(url.port), noDelay: true };
  const sockets = new Set<net.Socket>();
  const server = net.createServer({ noDelay: true }, (client) => {
    const database = net.connect(upstream);
    let answered = true;
    let cut = false;
    for (const socket of [client, database]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => [client, database].forEach((it) => it.destroy()));
    }
    client.on('data', (chunk: Buffer) => {
      if (answered) proxy.roundTrips++;
      answered = false;
      cut ||= proxy.cutAfter !== undefined && chunk.includes(proxy.cutAfter);
      database.write(proxy.rewrite?.(chunk) ?? chunk);
    });
    database.on('data', (chunk: Buffer) => {
      answered = true;
      if (cut) client.destroy();
      else client.write(chunk);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  url.port = String((server.address() as net.AddressInfo).port);
  const proxy: Proxy = {
    url: url.href,
    roundTrips: 0,
    async [Symbol.asyncDispose]() {
      for (const socket of sockets) socket.destroy();
      await once(server.close(), 'close');
    },
  };
  return proxy;
}
