import assert from 'node:assert/strict';
import { subscribe } from 'node:diagnostics_channel';
import { type Span, SpanStatusCode, type Tracer } from '@opentelemetry/api';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { type Transaction, TransactionScope } from 'transaction-scope';

interface Message {
  transaction: Transaction;
  error?: Error;
}

function traceTransactions(tracer: Tracer): void {
  const spans = new WeakMap<Transaction, Span>();
  subscribe('transaction-scope:begin', (message) => {
    const { transaction } = message as Message;
    spans.set(
      transaction,
      tracer.startSpan(transaction.name ?? 'transaction', {
        attributes: { 'transaction.id': transaction.id },
      }),
    );
  });
  subscribe('transaction-scope:end', (message) => {
    const { transaction, error } = message as Message;
    const span = spans.get(transaction);
    if (error) span?.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
    span?.setAttribute('transaction.status', transaction.status).end();
  });
}

async function main(): Promise<void> {
  const exporter = new InMemorySpanExporter();
  traceTransactions(
    new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).getTracer('shop'),
  );

  await TransactionScope.run(() => {}, { name: 'checkout' });
  await assert.rejects(
    TransactionScope.run(() => Promise.reject(new Error('card declined')), { name: 'payment' }),
  );

  const spans = exporter
    .getFinishedSpans()
    .map((span) => `${span.name}: ${String(span.attributes['transaction.status'])}`);
  console.log(spans);
  assert.deepEqual(spans, ['checkout: Committed', 'payment: Aborted']);
}

void main();
