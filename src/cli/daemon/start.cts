void (require('../bundle.cjs') as { runDaemon(): Promise<void> }).runDaemon();
