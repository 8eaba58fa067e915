import { spawn, type SpawnOptions } from 'node:child_process';
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { Running } from '../../support/agent.js';
import { makeCertificates } from '../../support/certificates.js';
import { READER } from '../../support/clickhouse.js';
import { eventually, freePort } from '../../support/wait.js';
import { PROGRAMS_DIRECTORY } from './kubernetes-programs.mjs';
import { write } from './shell.js';

export const NODE_NAME = 'worker-1';

export type PodSecurityLevel = 'privileged' | 'baseline' | 'restricted';

const flags = (values: Record<string, string | number | boolean>) =>
  Object.entries(values).map(([name, value]) => `--${name}=${value}`);

/**
 * A real Kubernetes control plane on loopback: etcd, the API server and the workload controllers. It has no kubelet, so
 * pods are created and admitted but never run.
 */
export class Cluster {
  private directory = '';
  private readonly processes: Running[] = [];

  private get kubeconfig(): string {
    return join(this.directory, 'kubeconfig');
  }

  async start(): Promise<void> {
    this.directory = mkdtempSync(join(tmpdir(), 'chtail-kubernetes-'));
    const [etcd, peer] = [`http://127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
    this.launch('etcd', [
      ...flags({ 'data-dir': 'etcd', 'listen-client-urls': etcd, 'advertise-client-urls': etcd }),
      ...flags({ 'listen-peer-urls': peer, 'initial-advertise-peer-urls': peer, 'initial-cluster': `default=${peer}` }),
    ]);
    await this.startApiServer(etcd);
    const controllers = 'statefulset,daemonset,serviceaccount,garbagecollector';
    this.launch(
      'kube-controller-manager',
      flags({ kubeconfig: this.kubeconfig, controllers, 'secure-port': 0, 'leader-elect': false }),
    );
    const labels = { 'kubernetes.io/os': 'linux' };
    await this.apply('default', { apiVersion: 'v1', kind: 'Node', metadata: { name: NODE_NAME, labels } });
  }

  async stop(): Promise<void> {
    await Promise.all(this.processes.map((running) => running.stop('SIGKILL')));
    rmSync(this.directory, { recursive: true, force: true });
  }

  /** A new namespace that enforces the level, with the secret that the docs tell users to create. */
  async namespace(level: PodSecurityLevel): Promise<string> {
    const name = `test-${randomUUID().slice(0, 8)}`;
    const labels = { 'pod-security.kubernetes.io/enforce': level };
    await this.apply(
      name,
      { apiVersion: 'v1', kind: 'Namespace', metadata: { name, labels } },
      {
        apiVersion: 'v1',
        kind: 'Secret',
        metadata: { name: 'chtail' },
        stringData: { 'clickhouse-password': READER.password },
      },
    );
    return name;
  }

  kubectl(...args: string[]): Promise<string> {
    return this.output('kubectl', args);
  }

  helm(...args: string[]): Promise<string> {
    return this.output('helm', args);
  }

  /** A warning of the server's, such as one about Pod Security, fails it too. */
  async apply(namespace: string, ...items: object[]): Promise<void> {
    const file = write(
      join(this.directory, `${randomUUID()}.json`),
      JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
    );
    await this.kubectl('-n', namespace, 'apply', '--warnings-as-errors', '-f', file);
  }

  /** Every object of the comma-separated kinds. */
  async list(namespace: string, kinds: string): Promise<any[]> {
    return JSON.parse(await this.kubectl('-n', namespace, 'get', kinds, '-o', 'json')).items;
  }

  /** Waits for a controller to create a pod, which shows that admission let it in. */
  podIn(namespace: string, wanted: (pod: any) => boolean = () => true): Promise<any> {
    return eventually(async () => (await this.list(namespace, 'pods')).find(wanted));
  }

  private async startApiServer(etcd: string): Promise<void> {
    const { tls } = makeCertificates(this.directory);
    const [port, token] = [await freePort(), randomUUID()];
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const key = write(
      join(this.directory, 'signing.key'),
      privateKey.export({ type: 'sec1', format: 'pem' }) as string,
    );
    const server = { server: `https://127.0.0.1:${port}`, 'certificate-authority': tls.ca_file };
    write(
      this.kubeconfig,
      JSON.stringify({
        apiVersion: 'v1',
        kind: 'Config',
        clusters: [{ name: 'test', cluster: server }],
        users: [{ name: 'test', user: { token } }],
        contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
        'current-context': 'test',
      }),
    );
    const apiServer = this.launch(
      'kube-apiserver',
      flags({
        'etcd-servers': etcd,
        'bind-address': '127.0.0.1',
        'advertise-address': '127.0.0.1',
        'secure-port': port,
        // The reconciler refuses a loopback address.
        'endpoint-reconciler-type': 'none',
        'tls-cert-file': tls.cert_file,
        'tls-private-key-file': tls.key_file,
        'token-auth-file': write(join(this.directory, 'tokens.csv'), `${token},admin,1,system:masters`),
        'authorization-mode': 'RBAC',
        'service-account-issuer': server.server,
        'service-account-key-file': key,
        'service-account-signing-key-file': key,
        'service-cluster-ip-range': '192.0.2.0/24',
        // These add a taint and a finalizer that only a kubelet and another controller would remove.
        'disable-admission-plugins': 'TaintNodesByCondition,StorageObjectInUseProtection',
      }),
    );
    await eventually(() => apiServer.child.exitCode !== null || this.kubectl('get', '--raw', '/readyz'), 120_000);
    if (apiServer.child.exitCode !== null) throw new Error(`kube-apiserver exited:\n${apiServer.stderr.slice(-4000)}`);
  }

  /** Nothing is inherited from the environment, so no program can find another cluster's config. */
  private launch(program: string, args: string[]): Running {
    const options: SpawnOptions = {
      cwd: this.directory,
      env: { HOME: this.directory },
      stdio: ['ignore', 'pipe', 'pipe'],
    };
    this.processes.push(new Running(spawn(join(PROGRAMS_DIRECTORY, 'bin', program), args, options)));
    return this.processes.at(-1)!;
  }

  private async output(program: string, args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.launch(program, ['--kubeconfig', this.kubeconfig, ...args]).finished;
    if (code !== 0) throw new Error(`${program} ${args.join(' ')} exited ${code}:\n${(stdout + stderr).slice(-4000)}`);
    return stdout.trim();
  }
}

/** A cluster for a whole file. It starts before the first test. */
export function sharedCluster(): Cluster {
  const cluster = new Cluster();
  beforeAll(() => cluster.start());
  afterAll(() => cluster.stop());
  return cluster;
}
