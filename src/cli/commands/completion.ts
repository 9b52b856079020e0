import { Argument, type Command } from 'commander';
import { completionScript, SHELLS, type Shell } from '../completion-scripts.js';
import { addExamples } from '../options.js';
import { buildProgram } from '../program.js';

export function define(command: Command): void {
  command.addArgument(new Argument('<shell>', 'the shell').choices(SHELLS)).action(async (shell: Shell) => {
    process.stdout.write(completionScript(await buildProgram(() => true), shell));
  });
  addExamples(
    command,
    'completion bash > ~/.local/share/bash-completion/completions/scarfs',
    'completion zsh > "$fpath[1]/_scarfs"',
    'completion fish > ~/.config/fish/completions/scarfs.fish',
  );
}
