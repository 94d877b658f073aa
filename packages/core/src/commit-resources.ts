import { afterOutcome } from './diagnostics';
import { TransactionPromotionError } from './errors';
import type { Resource, ResourceManager } from './resource-manager';

/** Picks the one resource whose commit decides the outcome. Throws if several have written. */
export async function findDecider(resources: Map<ResourceManager, Resource>): Promise<Resource | undefined> {
  const entries = [...resources];
  const written = await Promise.all(
    entries.map(([, resource]) => resource.hasWritten?.() ?? Promise.resolve(true)),
  );
  const writers = entries.filter((_, i) => written[i]);
  if (writers.length > 1) {
    throw new TransactionPromotionError(
      `The transaction wrote to ${writers.map(([manager]) => manager.name).join(' and ')}, which cannot commit as one, ` +
        'so nothing was committed. Write through one pool, or give each its own transaction with RequiresNew.',
    );
  }
  return (writers[0] ?? entries[0])?.[1];
}

/** Readers end last, so that their locks last until the write is in, and a failed write sends no notification. */
export async function commitWithReaders(
  decider: Resource,
  resources: Map<ResourceManager, Resource>,
): Promise<void> {
  await decider.commit();
  const readers = [...resources].filter(([, resource]) => resource !== decider);
  await Promise.all(
    readers.map(([{ name }, reader]) => afterOutcome(`Ending the read of ${name}`, () => reader.commit())),
  );
}
