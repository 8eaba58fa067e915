import type { RetrySender } from '../export/retry-sender.js';
import type { StoredStream } from '../state/stream.js';

/** Offers each set-aside record again. One that is refused again stays. */
export async function resendSetAside(
  stream: StoredStream,
  sender: RetrySender,
): Promise<{ sent: number; refused: number }> {
  const result = { sent: 0, refused: 0 };
  for (const record of stream.setAsideRecords()) {
    const verdict = await sender.send(record.batch, () => {});
    if (verdict.kind === 'accepted' && !verdict.rejected) {
      stream.takeBack(record);
      result.sent++;
    } else {
      stream.setAside({ ...record, reason: verdict.message ?? record.reason });
      result.refused++;
    }
  }
  return result;
}
