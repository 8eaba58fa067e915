import { extentOf, groupBy } from '../lists.js';

// Turns the steps of a query's pipeline into a short tree, with the step that gives the result on top.

/** The processors of one step, added up. */
export interface PlanStep {
  /** Tells apart the pipelines of one query. A subquery that is run in advance has a pipeline of its own. */
  pipelineUs: number;
  /** It is a processor that belongs to no step of the plan, as most of an INSERT's do. */
  isAlone: boolean;
  /** Empty on 24.8, and for such a processor. */
  name: string;
  /** Unmasked. */
  description: string;
  /** The name of its costliest processor. */
  processor: string;
  /** Summed over its threads. */
  elapsedUs: number;
  /** The longest that any of its processors waited. */
  inputWaitUs: number;
  outputWaitUs: number;
  /** The rows that it passed on. */
  rows: number;
  /** The ids of its processors, and of those in other steps that take its rows. */
  ids: number[];
  consumers: number[];
}

const MAX_LINES = 25;
/** A step with a smaller share of the time is shown only if it says something about the query. */
const MIN_SHARE = 0.01;
const TELLING =
  /^(?:Read|Aggregating|Join|Filter|(?:Merge|Partial)?Sorting|MergingSorted|Window|Distinct|Remote|MergeTree)|.Sink$/;
const NEVER_TELLING = /^(?:Empty|Null)/;

/** A processor's name may go on with its settings in brackets. */
export const processorName = ({ processor }: PlanStep): string => /^[\w:]*/.exec(processor)![0] || 'Unnamed';

export const stepName = (step: PlanStep): string =>
  /^\w*/.exec(step.name)![0] || processorName(step).replace(/(?<=.)Transform$/, '');

export const totalUs = (steps: readonly PlanStep[]): number => steps.reduce((sum, { elapsedUs }) => sum + elapsedUs, 0);

/** Equal steps are ordered by their ids, so that the same rows always give the same text. */
export const costliestFirst = (steps: readonly PlanStep[]): PlanStep[] =>
  steps.toSorted((a, b) => b.elapsedUs - a.elapsedUs || a.pipelineUs - b.pipelineUs || a.ids[0]! - b.ids[0]!);

export function showDuration(us: number): string {
  if (us >= 999_500) return `${(us / 1e6).toFixed(2)} s`;
  return `${(us / 1000).toFixed(us < 9950 ? 1 : 0)} ms`;
}

/** Gives the steps that take a step's rows. */
function consumerFinder(steps: readonly PlanStep[]): (step: PlanStep) => PlanStep[] {
  const owners = new Map(steps.flatMap((step) => step.ids.map((id) => [`${step.pipelineUs} ${id}`, step] as const)));
  return (step) =>
    [...new Set(step.consumers.flatMap((id) => owners.get(`${step.pipelineUs} ${id}`) ?? []))].filter(
      (other) => other !== step,
    );
}

function sumOf(same: readonly PlanStep[]): PlanStep {
  const most = (wait: 'inputWaitUs' | 'outputWaitUs') => extentOf(same, (step) => step[wait])[1];
  return {
    ...same[0]!,
    elapsedUs: totalUs(same),
    inputWaitUs: most('inputWaitUs'),
    outputWaitUs: most('outputWaitUs'),
    rows: same.reduce((sum, { rows }) => sum + rows, 0),
    ids: same.flatMap(({ ids }) => ids),
    consumers: same.flatMap(({ consumers }) => consumers),
  };
}

/**
 * Makes one step of the processors that do the same work in different threads: those with the same name whose rows go
 * the same way. The name alone would also join the sink of an INSERT's table with that of its view.
 */
export function mergeThreads(all: readonly PlanStep[]): PlanStep[] {
  const steps = costliestFirst(all);
  const consumersOf = consumerFinder(steps);
  const groups = new Map<PlanStep, number>();
  const routes = new Map<string, number>();
  const groupOf = (step: PlanStep): number => {
    if (groups.has(step)) return groups.get(step)!;
    // It has a group of its own to begin with, which also ends a search that goes in a circle.
    groups.set(step, groups.size);
    if (step.isAlone) {
      const [next] = consumersOf(step);
      const route = `${step.pipelineUs} ${processorName(step)} ${next && groupOf(next)}`;
      if (!routes.has(route)) routes.set(route, groups.get(step)!);
      groups.set(step, routes.get(route)!);
    }
    return groups.get(step)!;
  };
  return [...groupBy(steps, groupOf).values()].map(sumOf);
}

/** The steps that feed each step. Those that feed none are under undefined. */
function inputsOf(steps: readonly PlanStep[]): Map<PlanStep | undefined, PlanStep[]> {
  const consumersOf = consumerFinder(steps);
  const inputs = new Map<PlanStep | undefined, PlanStep[]>();
  for (const step of steps) {
    const consumers = consumersOf(step);
    for (const consumer of consumers.length > 0 ? consumers : [undefined])
      inputs.set(consumer, [...(inputs.get(consumer) ?? []), step]);
  }
  return inputs;
}

/** `describe` gives a step's description as it may be sent. */
export function planTree(all: readonly PlanStep[], describe: (step: PlanStep) => string): string {
  const steps = costliestFirst(all);
  const total = totalUs(steps) || 1;
  const isTelling = (name: string) => TELLING.test(name) && !NEVER_TELLING.test(name);
  const shown = new Set(
    steps
      .filter((step, i) => i === 0 || step.elapsedUs >= MIN_SHARE * total || isTelling(stepName(step)))
      .slice(0, MAX_LINES),
  );
  const lineOf = (step: PlanStep) => {
    const description = describe(step);
    const figures = [
      `${showDuration(step.elapsedUs)} (${Math.round((100 * step.elapsedUs) / total)}%)`,
      // The last step sends its rows to the client, and the server does not count them as its output.
      ...(step.rows === 0 && !step.consumers.some(Boolean)
        ? []
        : [`${step.rows.toLocaleString('en-US')} ${step.rows === 1 ? 'row' : 'rows'}`]),
      `waits ${showDuration(step.inputWaitUs)} in / ${showDuration(step.outputWaitUs)} out`,
    ];
    return `${stepName(step)}${description && ` [${description}]`}: ${figures.join(', ')}`;
  };

  const inputs = inputsOf(steps);
  const lines: string[] = [];
  const visited = new Set<PlanStep>();
  const visit = (step: PlanStep, depth: number) => {
    if (visited.has(step)) return;
    visited.add(step);
    if (shown.has(step)) lines.push('  '.repeat(depth) + lineOf(step));
    for (const input of inputs.get(step) ?? []) visit(input, depth + Number(shown.has(step)));
  };
  // The main pipeline ends last. Steps that only feed each other are reached by the second list.
  const roots = (inputs.get(undefined) ?? []).toSorted((a, b) => b.pipelineUs - a.pipelineUs);
  for (const step of [...roots, ...steps]) visit(step, 0);

  const others = steps.filter((step) => !shown.has(step));
  if (others.length > 0)
    lines.push(`${others.length} more ${others.length === 1 ? 'step' : 'steps'}: ${showDuration(totalUs(others))}`);
  return lines.join('\n');
}
