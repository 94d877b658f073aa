import net from 'node:net';
import type { Operation } from './workload';

/**
 * Posts to a contender that is a server, with a connection for each caller. It writes to the socket itself, because
 * Node's HTTP client would take as much of the processor as the server does.
 */
export function httpClient(port: number): Operation {
  const sockets: net.Socket[] = [];
  return (caller, fails) =>
    new Promise((resolve, reject) => {
      // The server closes one that has been idle during a long measurement with fewer callers.
      if (!sockets[caller]?.writable)
        sockets[caller] = net.connect({ host: '127.0.0.1', port, noDelay: true });
      const socket = sockets[caller];
      const closed = (): void => reject(new Error('The server closed the connection.'));
      let response = '';
      socket.on('close', closed).on('data', function read(chunk: Buffer) {
        response += chunk.toString();
        // Every body is one flat JSON object.
        if (!response.endsWith('}')) return;
        socket.off('close', closed).off('data', read);
        if (response.startsWith('HTTP/1.1 200')) resolve(response);
        else reject(new Error(/"message":"(.*?)"/.exec(response)?.[1] ?? response));
      });
      const body = JSON.stringify({ caller, fails });
      socket.write(
        `POST /deposits HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
      );
    });
}
