import 'reflect-metadata';
import { Transaction, Transactional } from 'transaction-scope';
import ts from 'typescript';

const SOURCE = `
  class Bank {
    fee = 1;
    @Transactional({ readOnly: true }) @route async pay(amount) { return [amount + this.fee, Transaction.current]; }
  }`;
const route = (method, _key, descriptor) =>
  void Reflect.defineMetadata('route', '/pay', descriptor?.value ?? method);

describe.each([false, true])('with experimentalDecorators: %s', (experimentalDecorators) => {
  const compile = (source) => {
    const { outputText } = ts.transpileModule(source, {
      compilerOptions: { target: 'ES2022', experimentalDecorators },
    });
    return new Function('Transactional', 'Transaction', 'route', `${outputText}; return Bank;`).call(
      {},
      Transactional,
      Transaction,
      route,
    );
  };

  test('the method runs in a transaction, and keeps its name, length and metadata', async () => {
    const bank = new (compile(SOURCE))();
    expect(await bank.pay(2)).toMatchObject([3, { status: 'Committed', readOnly: true, name: 'pay' }]);
    expect([bank.pay.name, bank.pay.length, Reflect.getMetadata('route', bank.pay)]).toEqual([
      'pay',
      1,
      '/pay',
    ]);
  });

  test('anything but a method is refused', () => {
    expect(() => compile('class Bank { @Transactional() pay = async () => {}; }')).toThrow(
      /only decorate a method/,
    );
  });
});
