import { Asleep, SourceError } from '../../clickhouse/errors.js';
import { hasColumn, type Node } from '../../clickhouse/node.js';
import { clock } from '../../clock.js';
import { slowTickMs } from '../../source/slow-tick.js';
import type { Source } from '../../source/source.js';
import { shapeText, topShapes, type Shape } from '../../tables/top-queries.js';
import { WINDOW_US } from './points.js';

const MAX_SHAPES = 20;
/** An answer is kept this many times as long as it took, so an open page keeps a node busy 5% of the time at most. */
const REST_FACTOR = 20;

export interface ShapeReport {
  shapes: Pick<Shape, 'hash' | 'text' | 'calls' | 'errors' | 'cpuUs' | 'durationMs' | 'readBytes' | 'peakMemory'>[];
  /** Milliseconds since the epoch. */
  readAt?: number;
  /** Why there are none, unless no query ran. */
  note?: string;
}

const none = (note: string): ShapeReport => ({ shapes: [], note });

async function read(source: Source, node: Node): Promise<ShapeReport> {
  const now = Math.ceil(node.now());
  const range = { from: now - WINDOW_US / 1e6, to: now };
  const select = topShapes(hasColumn(node, 'query_log'), source.settingsOf(node), range, 'range');
  try {
    const shapes = (await source.server.ask(node, select)).sort((a, b) => b.cpuUs - a.cpuUs).slice(0, MAX_SHAPES);
    return {
      readAt: clock.wall(),
      shapes: shapes.map((shape) => {
        // Field by field, because a shape holds its text unmasked.
        const { hash, calls, errors, cpuUs, durationMs, readBytes, peakMemory } = shape;
        return { hash, text: shapeText(shape, source.config), calls, errors, cpuUs, durationMs, readBytes, peakMemory };
      }),
    };
  } catch (error) {
    if (error instanceof Asleep || error instanceof SourceError) return none(`Not read: ${error.message}`);
    throw error;
  }
}

/** The last hour's costliest query shapes, read only when someone looks, and once for all who do. */
export class Shapes {
  private readonly cache = new Map<string, { expiresAt: number; report: Promise<ShapeReport> }>();

  async of(source: Source, nodeId: string): Promise<ShapeReport> {
    const { query_log, metrics, poll_interval } = source.config;
    if (!query_log.enabled || metrics.top_queries === 0) return none('Switched off in the config.');
    const node = source.nodes.find(({ id }) => id === nodeId);
    if (!node) return none('The node does not answer.');
    if (!node.tables.has('query_log')) return none('system.query_log is missing or not granted.');

    const startedAt = clock.now();
    for (const [key, { expiresAt }] of this.cache) if (expiresAt < startedAt) this.cache.delete(key);
    const key = JSON.stringify([source.name, nodeId]);
    if (!this.cache.has(key)) {
      const rest = () => Math.max(slowTickMs(poll_interval), REST_FACTOR * (clock.now() - startedAt));
      const entry = {
        expiresAt: Infinity,
        report: read(source, node).finally(() => void (entry.expiresAt = clock.now() + rest())),
      };
      this.cache.set(key, entry);
    }
    return this.cache.get(key)!.report;
  }
}
