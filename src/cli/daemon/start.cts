void (require('../load-bundle.cjs') as { load(): { runDaemon(): Promise<void> } }).load().runDaemon();
