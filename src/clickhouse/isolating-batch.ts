import { mayBeOneTable } from './errors.js';
import type { Question } from './shared-statement.js';
import { together } from './together.js';

type Send = (questions: Question[]) => Promise<unknown[][]>[];

const subjectOf = ({ node, selects }: Question) => `${node.id} ${selects.at(-1)!.table}`;

/**
 * Questions that are put at the same time share a statement, and yet do not fail for each other. When the statement
 * fails, each is asked again alone. A node's table that then fails stays out of shared statements until it answers.
 */
export function isolatingBatch(send: Send): (question: Question) => Promise<unknown[][]> {
  const failing = new Set<string>();
  const alone = async (question: Question) => {
    try {
      const answer = await send([question])[0]!;
      failing.delete(subjectOf(question));
      return answer;
    } catch (error) {
      if (mayBeOneTable(error)) failing.add(subjectOf(question));
      throw error;
    }
  };
  const shared = together((questions: Question[]) => {
    if (questions.length === 1) return [alone(questions[0]!)];
    return send(questions).map((answer, i) =>
      answer.catch((error: unknown) => (mayBeOneTable(error) ? alone(questions[i]!) : Promise.reject(error))),
    );
  });
  return (question) => (failing.has(subjectOf(question)) ? alone(question) : shared(question));
}
