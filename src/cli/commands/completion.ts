import { Argument, type Command } from 'commander';
import { addExamples } from '../input/options.js';
import { completionScript, SHELLS, type Shell } from '../output/completion-scripts.js';

export function define(command: Command, wholeProgram: () => Promise<Command>): void {
  command.addArgument(new Argument('<shell>', 'the shell').choices(SHELLS)).action(async (shell: Shell) => {
    process.stdout.write(completionScript(await wholeProgram(), shell));
  });
  addExamples(
    command,
    'completion bash > ~/.local/share/bash-completion/completions/scarfs',
    'completion zsh > "$fpath[1]/_scarfs"',
    'completion fish > ~/.config/fish/completions/scarfs.fish',
  );
}
