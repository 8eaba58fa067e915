import type { Config, DestinationConfig } from '../config/schema.js';
import type { Outcome } from '../destinations/destination.js';
import { backendOf, createDestination } from '../destinations/index.js';
import { turnOffAdvice } from '../export/signal-advice.js';
import type { Batch, Signal } from '../signals/records.js';
import { ok, type Finding } from './finding.js';

/** A backend that objects only to the emptiness has seen the address and the credentials. Any other may take nothing. */
const OBJECTS_TO_EMPTY = /\bempty\b|\bat least one\b|\bno (data|records|spans|logs|metrics)\b/i;

function findingOf(signal: Signal, outcome: Outcome, ifNotTaken: string | undefined): Finding {
  if (outcome.kind === 'accepted') return ok(`takes ${signal}`);
  if (outcome.kind === 'refused' && OBJECTS_TO_EMPTY.test(outcome.message.replace(/^\S+/, ''))) {
    const text = `${signal}: it refuses an empty request, so only \`chtail run --once\` can show that it takes records. ${outcome.message}`;
    return { level: 'warn', text };
  }
  const text = `${signal}: ${outcome.message}`;
  if (outcome.kind === 'refused')
    return {
      level: 'fail',
      text,
      fix: 'An OTLP backend should accept this empty request. Check the endpoint, its path and `protocol`.',
    };
  return { level: 'fail', text, fix: outcome.kind === 'hold' && outcome.signalNotTaken ? ifNotTaken : undefined };
}

/** An empty request proves the address and the credentials, and stores nothing. */
export async function checkDestination(
  config: DestinationConfig,
  setUp: Pick<Config, 'fromEnvironment'>,
): Promise<Finding[]> {
  const destination = await createDestination(config);
  const outcomes = new Map<Signal, Outcome>();
  for (const signal of destination.signals) {
    const { temporality } = destination;
    const probe = { signal, resource: { 'service.name': 'chtail' }, records: [], temporality } as Batch;
    outcomes.set(signal, await destination.send(probe));
  }
  await destination.close();
  // Where another signal gets through, the address is right and the backend has no use for this one.
  const addressIsRight = [...outcomes.values()].some(({ kind }) => kind === 'accepted');
  return [...outcomes].map(([signal, outcome]) =>
    findingOf(signal, outcome, addressIsRight ? turnOffAdvice(signal, setUp) : backendOf(config).pathAdvice),
  );
}
