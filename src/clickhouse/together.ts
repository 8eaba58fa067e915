import { setImmediate } from 'node:timers/promises';
import type { Select } from './select.js';

export type Ask = <Row>(select: Select<Row>) => Promise<Row[]>;

/** Questions that are put at the same time share one call of `send`, because a statement has a cost of its own. */
export function together<Question, Answer>(
  send: (questions: Question[]) => Promise<Answer>[],
): (question: Question) => Promise<Answer> {
  let open: { questions: Question[]; answers: Promise<Promise<Answer>[]> } | undefined;
  const close = () => {
    const { questions } = open!;
    open = undefined;
    return send(questions);
  };
  return async (question) => {
    open ??= { questions: [], answers: setImmediate().then(close) };
    const place = open.questions.push(question) - 1;
    return (await open.answers)[place]!;
  };
}
