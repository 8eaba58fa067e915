/** Something that keeps, or may keep, rows from being read. `check`, `run` and `verify` all report it in these words. */
export interface Diagnosis {
  /** `fail` says that rows are not being delivered. */
  level: 'warn' | 'fail';
  /** Without it, the diagnosis is about the whole node. */
  table?: string | undefined;
  text: string;
  /** May have several lines. */
  fix: string;
  /** Counts may be too low while it lasts, so no minute is closed on them. */
  shortensAnswers?: boolean | undefined;
}

export const sentenceOf = ({ text, fix }: Pick<Diagnosis, 'text' | 'fix'>): string =>
  `${text}. ${fix.replaceAll('\n', ' ')}`;
