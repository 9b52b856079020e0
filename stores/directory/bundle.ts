interface Request<Result> {
  readonly name: string;
  readonly unit: Buffer;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/**
 * Joins the requests that are made in one go. Waking a thread costs about as much as writing a unit, so
 * they share a visit to the pool, and also its failure.
 */
export class Bundle<Result> {
  private open: Request<Result>[] = [];

  constructor(
    private readonly mostRequests: number,
    private readonly run: (names: string[], units: Buffer[]) => Promise<readonly Result[]>,
  ) {}

  add(name: string, unit: Buffer): Promise<Result> {
    return new Promise((resolve, reject) => {
      const count = this.open.push({ name, unit, resolve, reject });
      if (count === this.mostRequests) this.send();
      else if (count === 1) process.nextTick(() => this.send());
    });
  }

  private send(): void {
    const requests = this.open;
    if (requests.length === 0) return;
    this.open = [];
    this.run(
      requests.map(({ name }) => name),
      requests.map(({ unit }) => unit),
    ).then(
      (results) => {
        for (const [index, { resolve }] of requests.entries()) resolve(results[index] as Result);
      },
      (error: unknown) => {
        for (const { reject } of requests) reject(error);
      },
    );
  }
}
