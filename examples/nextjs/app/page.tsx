import { connection } from 'next/server';
import { balances } from '@/lib/accounts';
import { saveWithRun, saveWithUsing } from './actions';

export default async function Page() {
  await connection();
  return (
    <main>
      {(await balances()).map(({ name, balance }) => (
        <p key={name}>
          {name}: {balance}
        </p>
      ))}
      <form id="using" action={saveWithUsing}>
        <input name="amount" type="number" aria-label="Amount" required />
        <button>Save, with await using</button>
      </form>
      <form id="run" action={saveWithRun}>
        <input name="amount" type="number" aria-label="Amount" required />
        <button>Save, with run</button>
      </form>
    </main>
  );
}
