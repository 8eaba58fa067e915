export interface Reply {
  status: number;
  type: string;
  body: string | Buffer;
}

export function plain(status: number, ...lines: string[]): Reply {
  return { status, type: 'text/plain; charset=utf-8', body: `${lines.join('\n')}\n` };
}

export function json(value: unknown): Reply {
  return { status: 200, type: 'application/json', body: JSON.stringify(value) };
}
