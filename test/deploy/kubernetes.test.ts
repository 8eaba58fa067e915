import { existsSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { eventually } from '../support/wait.js';
import { NODE_NAME, sharedCluster, type PodSecurityLevel } from './support/cluster.js';
import { imageEnv, instructions } from './support/dockerfile.js';
import { agentContainerOf, startAgentOf } from './support/kubelet.js';
import { inRepo, readRepo, run, scratch, validator, write } from './support/shell.js';
import { Site } from './support/site.js';

const cluster = sharedCluster();

const base = (mode: string) => inRepo(`deploy/kubernetes/${mode}`);
const chartWithExample = (mode: string) => [
  'chtail',
  inRepo('deploy/helm/chtail'),
  `--values=${inRepo(`deploy/helm/chtail/examples/${mode}.yaml`)}`,
];

const TOOLS = {
  Kustomize: {
    render: (mode: string) => cluster.kubectl('kustomize', base(mode)),
    install: (mode: string, namespace: string) => cluster.kubectl('-n', namespace, 'apply', '-k', base(mode)),
  },
  Helm: {
    render: (mode: string) => cluster.helm('template', ...chartWithExample(mode)),
    install: (mode: string, namespace: string) => cluster.helm('-n', namespace, 'install', ...chartWithExample(mode)),
  },
};

async function validate(manifests: string, version: string): Promise<string> {
  const file = write(join(scratch(), 'manifests.yaml'), manifests);
  return run([validator('kubernetes-validate'), '--strict', '--kubernetes-version', version, file]);
}

/** From the table in the docs, whose columns are the StatefulSet, the DaemonSet and the sidecar. */
function documentedLevel(column: 'statefulset' | 'daemonset' | 'sidecar'): PodSecurityLevel {
  const row = /^\| Pod Security level \| `(?<statefulset>\w+)`.*?\| `(?<daemonset>\w+)`.*?\| `(?<sidecar>\w+)`/m;
  return row.exec(readRepo('docs/deployment.md'))!.groups![column] as PodSecurityLevel;
}

/** Runs the pod's agent, stops it and runs it again on the same volumes, as when the pod is replaced. */
async function expectToShipAndResume(pod: any, attributes: object): Promise<void> {
  const [site, root] = [await Site.start(), scratch()];
  const first = await site.query();
  const { agent } = await startAgentOf(cluster, pod, site, root);
  expect((await site.spanOf(first)).resource).toMatchObject({
    'k8s.namespace.name': pod.metadata.namespace,
    ...attributes,
  });
  expect(await agent.stop()).toMatchObject({ code: 0, stderr: expect.stringContaining('"msg":"stopped"') });
  expect(existsSync(join(root, 'var/lib/chtail/chtail.db'))).toBe(true);

  const second = await site.query();
  await startAgentOf(cluster, pod, site, root);
  await site.spanOf(second);
  expect(site.backend.ids('spans', first)).toEqual([first]);
}

describe.each(Object.entries(TOOLS))('with %s', (_, { render, install }) => {
  describe.each([
    { mode: 'daemonset', attributes: { 'k8s.node.name': NODE_NAME }, readinessInOutage: 200 },
    { mode: 'statefulset', attributes: {}, readinessInOutage: 503 },
  ] as const)('the $mode', ({ mode, attributes, readinessInOutage }) => {
    let admitted: Promise<any> | undefined;
    const admittedPod = () =>
      (admitted ??= cluster.namespace(documentedLevel(mode)).then(async (namespace) => {
        await install(mode, namespace);
        return cluster.podIn(namespace);
      }));

    test.each(['1.26', '1.37'])('fits the schemas of Kubernetes %s', async (version) => {
      const report = await validate(await render(mode), version);
      expect(report.match(/passed for resource/g)).toHaveLength(3);
    });

    test("is admitted at the documented level, and runs as the image's user with a read-only root and limits", async () => {
      const { spec } = await admittedPod();
      const { runAsUser, runAsGroup } = spec.securityContext;
      expect(instructions()).toContainEqual(['USER', `${runAsUser}:${runAsGroup}`]);
      for (const { securityContext, resources, command } of [...spec.containers, ...(spec.initContainers ?? [])]) {
        expect(securityContext).toMatchObject({ readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } });
        expect(Object.keys(resources.limits)).toEqual(['cpu', 'memory']);
        if (command) expect(command).toEqual(['chown', `${runAsUser}:${runAsGroup}`, imageEnv().STATE_DIRECTORY]);
      }
    });

    test('ships with its config, and goes on in a new pod where the old one stopped', async () => {
      await expectToShipAndResume(await admittedPod(), attributes);
    });

    test(`passes its probes, and without ClickHouse stays alive with a readiness of ${readinessInOutage}`, async () => {
      const site = await Site.start();
      const { probe } = await startAgentOf(cluster, await admittedPod(), site, scratch());
      const probes = () => Promise.all([probe('startup'), probe('liveness'), probe('readiness')]);
      await eventually(async () => (await site.get('/readyz')).ok);
      expect(await probes()).toEqual([200, 200, 200]);
      await site.server.stop();
      await eventually(async () => /source.*(down|refused)/i.test(await (await site.get('/readyz')).text()));
      expect(await probes()).toEqual([200, 200, readinessInOutage]);
    });
  });

  test('the daemonset gets no pod at the level baseline', async () => {
    const namespace = await cluster.namespace('baseline');
    await install('daemonset', namespace);
    await eventually(async () =>
      (await cluster.list(namespace, 'events')).some(({ message }) => /violates PodSecurity.*hostPath/.test(message)),
    );
    expect(await cluster.list(namespace, 'pods')).toEqual([]);
  });
});

describe('the sidecar for the Altinity operator', () => {
  /** The operator does not run here, so this makes a StatefulSet of the same pod template and claims. */
  async function admittedPod(adapt = (config: string) => config) {
    const documents = parseAllDocuments(readRepo('deploy/kubernetes/altinity/sidecar.yaml'));
    const [configMap, installation] = documents.map((document) => document.toJS());
    configMap.data['chtail.yaml'] = adapt(configMap.data['chtail.yaml']);
    const { podTemplates, volumeClaimTemplates } = installation.spec.templates;
    const labels = { app: 'clickhouse' };
    const namespace = await cluster.namespace(documentedLevel('sidecar'));
    await cluster.apply(namespace, configMap, {
      apiVersion: 'apps/v1',
      kind: 'StatefulSet',
      metadata: { name: 'chi-example-main-0-0' },
      spec: {
        selector: { matchLabels: labels },
        template: { metadata: { labels }, spec: podTemplates[0].spec },
        volumeClaimTemplates: volumeClaimTemplates.map(({ name, spec }: any) => ({ metadata: { name }, spec })),
      },
    });
    return cluster.podIn(namespace);
  }

  test('is admitted at the documented level, ships, stops cleanly and goes on from its own volume', async () => {
    const pod = await admittedPod();
    const { name } = agentContainerOf(pod).volumeMounts.find(({ mountPath }: any) => mountPath === '/var/lib/chtail');
    expect(pod.spec.volumes).toContainEqual({ name, persistentVolumeClaim: { claimName: expect.any(String) } });
    await expectToShipAndResume(pod, { 'k8s.pod.name': 'chi-example-main-0-0-0' });
  });

  test('stays up with a bad config, so that ClickHouse stays in service, and takes the corrected one', async () => {
    const pod = await admittedPod((config) => config.replace('username', 'usrname'));
    expect(Object.keys(agentContainerOf(pod)).filter((key) => key.endsWith('Probe'))).toEqual([]);
    const [site, root] = [await Site.start(), scratch()];
    const { agent } = await startAgentOf(cluster, pod, site, root);
    await eventually(() => agent.stderr.includes('usrname'));
    const file = join(root, 'etc/chtail/config/chtail.yaml');
    write(file, readFileSync(file, 'utf8').replace('usrname', 'username'));
    await site.spanOf(await site.query());
    expect(agent.child.exitCode).toBeNull();
  });

  test('restarts the agent alone on SIGHUP', async () => {
    const site = await Site.start();
    const { agent } = await startAgentOf(cluster, await admittedPod(), site, scratch());
    await site.spanOf(await site.query());
    agent.child.kill('SIGHUP');
    await eventually(() => /"msg":"stopped".*"msg":"chtail \S+ started"/s.test(agent.stderr));
    await site.spanOf(await site.query());
    expect(agent.child.exitCode).toBeNull();
  });
});

test('the validator refuses a misspelt field', async () => {
  const misspelt = (await TOOLS.Kustomize.render('daemonset')).replace('livenessProbe', 'livenesProbe');
  await expect(validate(misspelt, '1.37')).rejects.toThrow('livenesProbe');
});

test('the overlay in the docs replaces the image, the config and the selectors', async () => {
  const directory = scratch();
  const overlay = /```yaml\n(# kustomization.yaml[^`]+)/.exec(readRepo('docs/deployment.md'))![1]!;
  write(
    join(directory, 'kustomization.yaml'),
    overlay.replace(/\S+\/daemonset/, relative(directory, base('daemonset'))),
  );
  write(join(directory, 'chtail.yaml'), 'mine');
  const objects = parseAllDocuments(await cluster.kubectl('kustomize', directory)).map((document) => document.toJS());
  const ofKind = (kind: string) => objects.find((object) => object.kind === kind);
  const pod = ofKind('DaemonSet').spec.template.spec;
  expect([pod.initContainers[0].image, pod.containers[0].image]).toEqual(
    Array(2).fill('registry.example.com/chtail:1'),
  );
  expect(ofKind('ConfigMap')).toMatchObject({ metadata: pod.volumes[0].configMap, data: { 'chtail.yaml': 'mine' } });
  expect(ofKind('Service').spec.selector).toEqual({ app: 'my-clickhouse' });
  expect(pod.nodeSelector).toMatchObject({ workload: 'clickhouse' });
});
