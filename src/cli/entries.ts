/** What the bundle offers. Nothing of either is loaded before it is called. */

export async function runCommand(args: string[]): Promise<void> {
  await (await import('./main.js')).main(args);
}

export async function runDaemon(): Promise<void> {
  await (await import('./daemon/entry.js')).serveLauncher();
}
