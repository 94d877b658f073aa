// One of two set-ups, chosen with AUTO_ENLIST=1. The other is in lib/db.ts; an application needs only one.
export async function register(): Promise<void> {
  if (process.env.NEXT_RUNTIME === 'nodejs' && process.env.AUTO_ENLIST) {
    const { default: pg } = await import('pg');
    const { autoEnlist } = await import('transaction-scope/pg');
    autoEnlist(pg);
  }
}
