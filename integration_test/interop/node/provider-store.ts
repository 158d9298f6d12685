import type { Adapter, AdapterPayload } from 'oidc-provider';

const models = new Map<string, Map<string, AdapterPayload>>();

/**
 * Storage that every Provider in the process shares, so that data survives a new Provider as it
 * would survive a restart in a database. It ignores expiry, which a Provider checks itself.
 */
export class MemoryStore implements Adapter {
  readonly #rows: Map<string, AdapterPayload>;

  constructor(model: string) {
    this.#rows = models.get(model) ?? new Map();
    models.set(model, this.#rows);
  }

  async upsert(id: string, payload: AdapterPayload): Promise<void> {
    this.#rows.set(id, payload);
  }

  async find(id: string): Promise<AdapterPayload | undefined> {
    return this.#rows.get(id);
  }

  async findByUid(uid: string): Promise<AdapterPayload | undefined> {
    return [...this.#rows.values()].find((row) => row.uid === uid);
  }

  async findByUserCode(userCode: string): Promise<AdapterPayload | undefined> {
    return [...this.#rows.values()].find((row) => row.userCode === userCode);
  }

  async consume(id: string): Promise<void> {
    const row = this.#rows.get(id);
    if (row) row.consumed = Math.floor(Date.now() / 1000);
  }

  async destroy(id: string): Promise<void> {
    this.#rows.delete(id);
  }

  async revokeByGrantId(grantId: string): Promise<void> {
    for (const [id, row] of this.#rows) {
      if (row.grantId === grantId) this.#rows.delete(id);
    }
  }
}
