export interface PrometheusSample {
  name: string;
  labels: Record<string, string>;
  value: number;
  counter: boolean;
  help: string;
}

const COMMENT = /^#\s+(TYPE|HELP)\s+(\S+)\s+(.*)/;
const SAMPLE = /^([a-zA-Z_:][\w:]*)\s*(?:\{(.*)\})?\s*(\S+)(?:\s+-?\d+)?$/;
const LABEL = /(\w+)\s*=\s*"((?:[^"\\]|\\.)*)"/g;

const unescape = (text: string) =>
  text.replace(/\\(.)/g, (_, character: string) => (character === 'n' ? '\n' : character));

/** The finite samples in Prometheus's text format. A histogram's buckets, sum and count come as counters. */
export function parsePrometheusText(text: string): PrometheusSample[] {
  const comments = new Map<string, string>();
  const samples: PrometheusSample[] = [];
  for (const line of text.split('\n').map((each) => each.trim())) {
    const comment = COMMENT.exec(line);
    if (comment) comments.set(`${comment[1]} ${comment[2]}`, comment[3]!);
    const [, name, labels = '', value] = SAMPLE.exec(line) ?? [];
    if (!name || !Number.isFinite(Number(value))) continue;
    const type = comments.get(`TYPE ${name}`);
    const partOfFamily = !type && comments.has(`TYPE ${name.replace(/_(bucket|sum|count|total)$/, '')}`);
    samples.push({
      name,
      labels: Object.fromEntries([...labels.matchAll(LABEL)].map(([, label, content]) => [label, unescape(content!)])),
      value: Number(value),
      counter: type === 'counter' || partOfFamily,
      help: unescape(comments.get(`HELP ${name}`) ?? ''),
    });
  }
  return samples;
}
