/** Text from a server or a backend must not move the cursor or recolour the terminal. */
export const printable = (text: string): string => text.replace(/\p{Cc}+/gu, ' ');

export function say(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

/** Aligned columns, with numbers to the right. */
export function table(header: string[], rows: (string | number)[][]): string[] {
  const numeric = header.map((_, i) => rows.length > 0 && rows.every((row) => typeof row[i] === 'number'));
  const cells = [header, ...rows.map((row) => row.map((cell) => cell.toLocaleString('en-US')))];
  const widths = header.map((_, i) => Math.max(...cells.map((row) => row[i]!.length)));
  return cells.map((row) =>
    row
      .map((cell, i) => (numeric[i] ? cell.padStart(widths[i]!) : cell.padEnd(widths[i]!)))
      .join('  ')
      .trimEnd(),
  );
}
