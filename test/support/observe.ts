import type { Chtail } from './agent.js';
import { eventually } from './wait.js';

export interface Sample {
  name: string;
  labels: Record<string, string>;
  value: number;
}

/** Starts `chtail run` on a free port, and returns ways to ask it. */
export async function watch(agent: Chtail) {
  agent.config.http = { listen: 0, ...agent.config.http };
  const running = agent.start('run');
  const url = (await eventually(() => /listening on (http:[^"\s]+)/.exec(running.stderr)))[1]!;
  const get = async (path: string) => {
    const response = await fetch(url + path);
    return { status: response.status, text: await response.text(), headers: response.headers };
  };
  return {
    running,
    url,
    get,
    json: async (path: string) => JSON.parse((await get(path)).text),
    ready: () => eventually(async () => (await get('/readyz')).status === 200),
    /** The values of the series that have this name and these labels. */
    async values(name: string, labels: Record<string, string> = {}): Promise<number[]> {
      return samplesOf((await get('/metrics')).text)
        .filter((sample) => sample.name === name)
        .filter((sample) => Object.entries(labels).every(([key, value]) => sample.labels[key] === value))
        .map(({ value }) => value);
    },
  };
}

export function samplesOf(text: string): Sample[] {
  return [...text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = '', value]) => ({
    name: name!,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="(.*?)"/g)].map(([, key, label]) => [key, label])),
    value: Number(value),
  }));
}
