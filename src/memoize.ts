const MAX_RESULTS = 256;

/** For a pure function of a text that has few values as a rule. All results are forgotten when there are too many. */
export function memoize<Result extends object | string>(compute: (text: string) => Result): (text: string) => Result {
  const results = new Map<string, Result>();
  return (text) => {
    let result = results.get(text);
    if (result === undefined) {
      if (results.size >= MAX_RESULTS) results.clear();
      results.set(text, (result = compute(text)));
    }
    return result;
  };
}
