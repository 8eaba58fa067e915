// Runs `clickhouse local` from libchdb in this process. The call blocks until standard input closes.
const { dirname, join } = require('node:path');
const { DataType, load, open } = require('ffi-rs');

const platform = process.platform === 'linux' ? `linux-${process.arch}-gnu` : `${process.platform}-${process.arch}`;
const directory = process.argv[2];
const args = [
  'clickhouse',
  `--path=${directory}/db`,
  `--config-file=${directory}/config.xml`,
  "--query=SYSTEM START LISTEN HTTP; SYSTEM START LISTEN TCP; SELECT count() FROM file('/dev/stdin', LineAsString)",
];

require('node:fs').writeFileSync(join(directory, 'pid'), String(process.pid));
open({ library: 'chdb', path: join(dirname(require.resolve(`@chdb/lib-${platform}/package.json`)), 'libchdb.so') });
load({
  library: 'chdb',
  funcName: 'chdb_query_cmdline',
  retType: DataType.External,
  paramsType: [DataType.I32, DataType.StringArray],
  paramsValue: [args.length, args],
});
