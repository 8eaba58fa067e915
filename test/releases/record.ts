// Records this checkout's build as a release. README.md says when and how.
import { mkdirSync, writeFileSync } from 'node:fs';
import { format } from 'prettier';
import { VERSION } from '../../src/version.js';
import { ClickHouse } from '../support/clickhouse.js';
import { SERVER } from './history.js';
import { commands, configKeys, environmentVariables } from './input-names.js';
import { outputNames } from './output-names.js';
import { recordState } from './record-state.js';
import { RELEASES_DIRECTORY } from './releases.js';

async function onNewServer<Result>(work: (server: ClickHouse) => Promise<Result>): Promise<Result> {
  const server = await ClickHouse.start(SERVER);
  try {
    await server.emptyLogs();
    return await work(server);
  } finally {
    await server.stop();
  }
}

const inputs = { commands: await commands(), configKeys: configKeys(), environment: environmentVariables() };
const outputs = await onNewServer(outputNames);
const { state, ...history } = await onNewServer(recordState);

// This fails if the folder exists, because a release is recorded only once.
const directory = RELEASES_DIRECTORY + VERSION;
mkdirSync(directory);
const json = (value: object) => format(JSON.stringify(value), { parser: 'json', printWidth: 120 });
writeFileSync(`${directory}/inputs.json`, await json(inputs));
writeFileSync(`${directory}/outputs.json`, await json(outputs));
writeFileSync(`${directory}/state.sql`, state);
writeFileSync(`${directory}/history.json`, await json(history));
