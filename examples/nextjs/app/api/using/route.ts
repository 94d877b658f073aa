import { TransactionScope } from 'transaction-scope';
import { add } from '@/lib/accounts';

export async function POST(request: Request): Promise<Response> {
  const { amount } = (await request.json()) as { amount: number };
  await using scope = new TransactionScope();
  await add('savings', amount);
  await add('checking', -amount);
  scope.complete();
  return Response.json({ moved: amount });
}
