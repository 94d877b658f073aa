// Added to the example while it is checked: each place for redirect() and notFound() that docs/nextjs.md describes.
'use server';

import { notFound, redirect } from 'next/navigation';
import { TransactionScope } from 'transaction-scope';
import { add } from '@/lib/accounts';

async function move(form: FormData): Promise<void> {
  await add('savings', Number(form.get('amount')));
  await add('checking', -Number(form.get('amount')));
}

function leave(form: FormData): never {
  return form.get('exit') === 'notFound' ? notFound() : redirect('/');
}

export async function afterScope(form: FormData) {
  await TransactionScope.run(() => move(form));
  leave(form);
}

export async function insideRun(form: FormData) {
  await TransactionScope.run(async () => {
    await move(form);
    leave(form);
  });
}

export async function beforeComplete(form: FormData) {
  await using scope = new TransactionScope();
  await move(form);
  if (form.has('exit')) leave(form);
  scope.complete();
}

export async function afterComplete(form: FormData) {
  await using scope = new TransactionScope();
  await move(form);
  scope.complete();
  leave(form);
}
