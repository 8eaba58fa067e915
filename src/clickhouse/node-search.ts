import pLimit from 'p-limit';
import { clock } from '../clock.js';
import type { Connection } from './connection.js';
import { heartbeatQuery, readHeartbeat, type Heartbeat, type TableNames } from './describe.js';
import { Asleep, CODES, hasCode, SourceError } from './errors.js';
import { HeartbeatHistory } from './heartbeat-history.js';

/** Behind a balancer that picks one of two nodes at random, this many answers miss one of them once in 4096 times. */
const ANSWERS_WITHOUT_NEWS = 12;
const MAX_STEP_MS = 250;

/** Repeats requests until they have reached the nodes that they are meant for, which a balancer leaves to chance. */
export class NodeSearch {
  readonly history = new HeartbeatHistory();
  /** The URL has led to more than one node. */
  private balanced = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly connection: Connection,
    private readonly isCluster: boolean,
    private readonly tableNames: TableNames,
  ) {}

  /** One from each node that answers. `thorough` looks harder for nodes that a balancer has not yet shown. */
  async heartbeats(expectedIds: readonly string[], thorough: boolean): Promise<Heartbeat[]> {
    const heartbeats = await this.inTurn(() => this.readHeartbeats(expectedIds, thorough));
    this.balanced ||= !this.isCluster && heartbeats.length > 1;
    return heartbeats;
  }

  /** Repeats a request until it brings something, which is when it has reached the right one of `nodes` nodes. */
  untilFound<Found>(nodes: number, request: () => Promise<Found | undefined>): Promise<Found | undefined> {
    return this.inTurn(async () => {
      let failure: unknown;
      const breakStep = stepBreaker();
      for (let left = this.attempts(nodes) - 1; left >= 0; left--) {
        try {
          const found = await request();
          if (found) return found;
        } catch (error) {
          failure = error;
          if (!mayBeAnotherNode(error, nodes)) break;
        }
        if (left > 0) await breakStep();
      }
      if (failure) throw failure;
      return undefined;
    });
  }

  /** Behind a balancer, one search runs at a time, so that its requests in a row go to each node in turn. */
  private inTurn<Result>(search: () => Promise<Result>): Promise<Result> {
    return this.balanced ? this.oneAtATime(search) : search();
  }

  private attempts(nodes: number): number {
    return this.isCluster ? 1 : 8 * (nodes + 1);
  }

  private async readHeartbeats(expectedIds: readonly string[], thorough: boolean): Promise<Heartbeat[]> {
    const heartbeats = new Map<string, Heartbeat>();
    const { sql, width } = heartbeatQuery(this.tableNames);
    // A cache shows only when the same question is asked twice, and a command may look for nodes just once.
    const leastAttempts = this.history.isEmpty ? 2 : 1;
    const breakStep = stepBreaker();
    for (let attempt = 1, sinceNews = 0; ; attempt++, sinceNews++) {
      const rows = await this.connection.allFromNodes(sql, width).catch((error: unknown) => {
        // A balancer may keep sending some requests to a node that is down.
        const passing = error instanceof SourceError && error.code === undefined && !error.silent;
        const hopeless = heartbeats.size === 0 && (!passing || attempt >= Math.max(3, 2 * expectedIds.length));
        if (error instanceof Asleep || hopeless) throw error;
        return error instanceof SourceError && error.silent ? 'silent' : 'failed';
      });
      if (rows === 'silent') break;
      if (rows === 'failed' && heartbeats.size === 0) continue;
      const answer = rows === 'failed' ? [] : rows.map(readHeartbeat);
      this.history.add(answer);
      for (const heartbeat of answer) {
        if (!heartbeats.has(heartbeat.facts.id)) sinceNews = 0;
        heartbeats.set(heartbeat.facts.id, heartbeat);
      }
      const allSeen = expectedIds.every((id) => heartbeats.has(id));
      const searchedEnough =
        sinceNews >= (thorough ? ANSWERS_WITHOUT_NEWS * heartbeats.size : 0) &&
        (allSeen || sinceNews >= this.attempts(expectedIds.length));
      if (attempt >= leastAttempts && (this.isCluster || searchedEnough)) break;
      if (!allSeen || heartbeats.size > 1) await breakStep();
    }
    return [...heartbeats.values()];
  }
}

function mayBeAnotherNode(error: unknown, nodes: number): boolean {
  if (!(error instanceof SourceError) || error.silent || nodes < 2) return false;
  return error.code === undefined || hasCode(error, CODES.noSuchTable, CODES.noSuchColumn, CODES.notGranted);
}

/**
 * Two agents that take turns at a round-robin balancer would each reach the same wrong node every time. So after a few
 * misses, one waits for about as long as its requests have taken.
 */
function stepBreaker(): () => Promise<void> {
  let misses = 0;
  let since = clock.now();
  return async () => {
    if (++misses > 2) await clock.sleep(clock.random() * Math.min(MAX_STEP_MS, 2 * (clock.now() - since) + 2));
    since = clock.now();
  };
}
