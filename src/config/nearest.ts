import leven from 'leven';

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

/** Swapping two letters counts as one edit, since it is the commonest typing slip. */
function editDistance(a: string, b: string): number {
  const letters = (text: string) => [...text].sort().join('');
  const edits = leven(a, b);
  return edits === 2 && letters(a) === letters(b) ? 1 : edits;
}
