/** The candidate that `word` is most likely a misspelling or a shortening of. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const bare = (text: string) => text.toLowerCase().replace(/[-_ ]/g, '');
  const typed = bare(word.slice(0, 64));
  const [best] = candidates
    .map((candidate) => ({ candidate, edits: editDistance(typed, bare(candidate)) }))
    .sort((a, b) => a.edits - b.edits);
  if (best && best.edits <= Math.max(1, Math.floor(typed.length / 3))) return best.candidate;
  if (typed.length < 3) return undefined;
  return candidates.find((candidate) => bare(candidate).includes(typed) || typed.startsWith(bare(candidate)));
}

/** Swapping two neighbours counts as one edit, since it is the commonest typing slip. */
function editDistance(a: string, b: string): number {
  let twoBack: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const replaced = previous[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1);
      row[j] = Math.min(previous[j]! + 1, row[j - 1]! + 1, replaced, swapped ? twoBack[j - 2]! + 1 : Infinity);
    }
    [twoBack, previous] = [previous, row];
  }
  return previous[b.length]!;
}
