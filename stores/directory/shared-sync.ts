interface Round {
  readonly startMark: number;
  readonly succeeded: Promise<boolean>;
}

/** Lets one syncfs serve every store on a device whose writes were done before it began. */
export class SharedSync {
  private clock = 0;
  private readonly rounds = new Map<number, Round>();

  /** Take one after the writes that are to be made durable. */
  mark(): number {
    return ++this.clock;
  }

  async sync(device: number, since: number, syncDevice: () => Promise<unknown>): Promise<boolean> {
    const early = this.rounds.get(device);
    if (early && early.startMark < since) await early.succeeded;
    const running = this.rounds.get(device);
    if (running) return running.succeeded;
    const startMark = this.mark();
    const succeeded = syncDevice()
      .then(
        () => true,
        () => false,
      )
      .finally(() => this.rounds.delete(device));
    this.rounds.set(device, { startMark, succeeded });
    return succeeded;
  }
}
