import type { config } from 'mssql';

/** From `mssql://user:password@host:port/database`, with `?encrypt` for TLS. */
export function mssqlConfig(href: string): config {
  const url = new URL(href);
  return {
    server: url.hostname,
    port: Number(url.port || 1433),
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: url.pathname.slice(1),
    options: { encrypt: url.searchParams.has('encrypt'), trustServerCertificate: true },
  };
}
