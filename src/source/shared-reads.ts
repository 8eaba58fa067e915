export interface Slice<Row> {
  rows: Row[];
  bytes: number;
}

/** What a read keeps for the readers that are behind its fastest one. */
const MAX_KEPT_BYTES = 4_000_000;
/** Finished reads are kept for readers that have yet to come, up to this much in all. */
const MAX_FINISHED_BYTES = 2 * MAX_KEPT_BYTES;

/** One answer of the server's, which several readers go through, each at its own pace. */
class SharedRead<Row> {
  keptBytes = 0;
  private readonly kept: Slice<Row>[] = [];
  /** The number of the first slice that is kept. */
  private first = 0;
  private ending: 'complete' | 'cut short' | undefined;
  private fetching: Promise<void> | undefined;
  private readonly positions = new Set<{ next: number }>();

  constructor(
    private readonly slices: AsyncGenerator<Slice<Row>>,
    private readersToCome: number,
  ) {}

  get mayBeJoined(): boolean {
    return this.first === 0 && this.readersToCome > 0 && this.ending !== 'cut short';
  }

  get isIdle(): boolean {
    return this.positions.size === 0;
  }

  /** Returns false if the reader fell so far behind that its next slice is gone. */
  async *follow(): AsyncGenerator<Row[], boolean> {
    const position = { next: 0 };
    this.positions.add(position);
    this.readersToCome--;
    try {
      while (position.next >= this.first) {
        const slice = this.kept[position.next - this.first];
        if (slice) {
          position.next++;
          this.trim();
          yield slice.rows;
        } else if (this.ending) return this.ending === 'complete';
        else await (this.fetching ??= this.fetch().finally(() => (this.fetching = undefined)));
      }
      return false;
    } finally {
      this.positions.delete(position);
      if (this.isIdle && !this.ending) {
        this.ending = 'cut short';
        await this.slices.return(undefined);
      }
    }
  }

  private async fetch(): Promise<void> {
    try {
      const next = await this.slices.next();
      if (next.done) return void (this.ending = 'complete');
      this.kept.push(next.value);
      this.keptBytes += next.value.bytes;
    } catch (error) {
      this.ending = 'cut short';
      throw error;
    }
  }

  private trim(): void {
    const positions = [...this.positions].map(({ next }) => next);
    const neededFrom = this.mayBeJoined ? 0 : Math.min(...positions);
    while (this.first < Math.max(...positions) && (this.first < neededFrom || this.keptBytes > MAX_KEPT_BYTES)) {
      this.keptBytes -= this.kept.shift()!.bytes;
      this.first++;
    }
  }
}

/** Lets the destinations that want the same rows take them from one read. None of them ever waits for another. */
export class SharedReads {
  private readonly reads = new Map<string, SharedRead<unknown>>();

  /** `readers` is how many destinations may want the same rows. */
  constructor(private readonly readers: number) {}

  /** The rows that `key` stands for. Returns false if this reader has lost the others, and must read the rest for itself. */
  async *follow<Row>(key: string, read: () => AsyncGenerator<Slice<Row>>): AsyncGenerator<Row[], boolean> {
    if (!this.reads.get(key)?.mayBeJoined) this.reads.set(key, new SharedRead(read(), this.readers));
    try {
      return yield* this.reads.get(key)!.follow() as AsyncGenerator<Row[], boolean>;
    } finally {
      this.forgetUnneeded();
    }
  }

  private forgetUnneeded(): void {
    let bytes = 0;
    for (const [key, read] of [...this.reads].reverse())
      if (!read.mayBeJoined || (read.isIdle && (bytes += read.keptBytes) > MAX_FINISHED_BYTES)) this.reads.delete(key);
  }
}
