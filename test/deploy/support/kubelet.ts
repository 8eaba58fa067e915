import { chmodSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { CLI } from '../../support/agent.js';
import { NODE_NAME, type Cluster } from './cluster.js';
import { imageEnv } from './dockerfile.js';
import { start, write } from './shell.js';
import type { Site } from './site.js';

export const agentContainerOf = (pod: any) => pod.spec.containers.find(({ name }: any) => name === 'chtail');

/** The files of a volume that a ConfigMap or a Secret fills. */
function filesOf({ configMap, secret }: any, objects: any[]): [string, string][] {
  const dataOf = (kind: string, name: string) =>
    Object.entries<string>(objects.find((object) => object.kind === kind && object.metadata.name === name).data);
  if (configMap) return dataOf('ConfigMap', configMap.name);
  return secret ? dataOf('Secret', secret.secretName).map(([file, base64]) => [file, atob(base64)]) : [];
}

function environmentOf(pod: any): Record<string, string> {
  const fields: Record<string, string> = {
    'spec.nodeName': NODE_NAME,
    'status.hostIP': '127.0.0.1',
    'metadata.name': pod.metadata.name,
    'metadata.namespace': pod.metadata.namespace,
  };
  const env = imageEnv();
  for (const { name, value, valueFrom } of agentContainerOf(pod).env)
    env[name] =
      value?.replace(/\$\((\w+)\)/g, (_: string, other: string) => env[other]) ?? fields[valueFrom.fieldRef.fieldPath];
  return env;
}

/** Does the kubelet's part for the agent: fills its volumes under `root`, resolves its variables and starts its process. */
export async function startAgentOf(cluster: Cluster, pod: any, site: Site, root: string) {
  const container = agentContainerOf(pod);
  const objects = await cluster.list(pod.metadata.namespace, 'configmaps,secrets');
  for (const { name, mountPath } of container.volumeMounts) {
    mkdirSync(join(root, mountPath), { recursive: true });
    const volume = pod.spec.volumes.find((each: any) => each.name === name);
    for (const [file, text] of filesOf(volume, objects)) write(join(root, mountPath, file), site.adapt(text, root));
  }
  chmodSync(write(join(root, 'bin/chtail'), `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`), 0o755);
  const variables = Object.entries(environmentOf(pod)).map(([name, value]) => [name, site.adapt(value, root)]);
  const env = { ...Object.fromEntries(variables), PATH: `${root}/bin:/usr/bin:/bin` };

  const probe = async (kind: 'startup' | 'liveness' | 'readiness') => {
    const { path, port } = container[`${kind}Probe`].httpGet;
    expect(container.ports).toMatchObject([{ name: port, containerPort: 9464 }]);
    return (await site.get(path)).status;
  };
  return { agent: start(container.command ?? ['chtail', 'run'], { env, cwd: '/' }), probe };
}
