import { timeOfRecord } from '../export/pending-record.js';
import type { RetrySender } from '../export/retry-sender.js';
import { ageLimitOf, isTooOld } from '../export/signal-exporter.js';
import type { SetAside, SetAsideRecords } from '../state/set-aside.js';

/** Why the record is still refused, or undefined if it has been delivered. */
async function resend({ batch }: SetAside, sender: RetrySender): Promise<string | undefined> {
  const { destination } = sender;
  if (batch.signal !== 'metrics' && isTooOld(destination, batch.signal, timeOfRecord(batch.records[0]!) / 1e6))
    return `It is now ${ageLimitOf(destination, batch.signal)}, so it cannot be delivered. \`chtail reset --refused\` discards it.`;
  const outcome = await sender.send(batch, () => {});
  if (outcome.kind === 'accepted')
    return outcome.rejected ? (outcome.message ?? 'The backend rejected it.') : undefined;
  // A record that draws a server error must not keep the others from being tried.
  if (outcome.kind === 'hold' || (outcome.kind === 'retry' && outcome.suspect !== 'content'))
    throw new Error(outcome.message);
  return outcome.message;
}

/** Offers each set-aside record again. One that is refused again stays. */
export async function resendSetAside(
  records: SetAsideRecords,
  sender: RetrySender,
): Promise<{ sent: number; refused: number }> {
  const result = { sent: 0, refused: 0 };
  for (const record of records.all()) {
    const reason = await resend(record, sender);
    if (reason === undefined) records.remove(record);
    else records.add({ ...record, reason });
    result[reason === undefined ? 'sent' : 'refused']++;
  }
  return result;
}
