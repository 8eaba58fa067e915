export interface Finding {
  level: 'ok' | 'note' | 'warn' | 'fail';
  text: string;
  /** May have several lines. */
  fix?: string | undefined;
}

export const ok = (text: string): Finding => ({ level: 'ok', text });
