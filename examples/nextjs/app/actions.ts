'use server';

import { redirect } from 'next/navigation';
import { TransactionScope } from 'transaction-scope';
import { add } from '@/lib/accounts';

export async function saveWithUsing(form: FormData): Promise<void> {
  const amount = Number(form.get('amount'));
  {
    await using scope = new TransactionScope();
    await add('savings', amount);
    await add('checking', -amount);
    scope.complete();
  }
  // redirect() throws, so it comes after the commit.
  redirect('/');
}

export async function saveWithRun(form: FormData): Promise<void> {
  const amount = Number(form.get('amount'));
  await TransactionScope.run(async () => {
    await add('savings', amount);
    await add('checking', -amount);
  });
  redirect('/');
}
