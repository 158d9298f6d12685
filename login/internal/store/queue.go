package store

import (
	"context"
	"errors"
	"fmt"
)

// maxQueueLength limits the requests in one process that have or wait for the lock of one path.
const maxQueueLength = 64

var errQueueFull = errors.New("too many requests are waiting for one user's record")

// contextMutex is a mutex whose waiters give up when their context ends.
type contextMutex chan struct{}

func newContextMutex() contextMutex { return make(contextMutex, 1) }

// lock waits for the mutex. It returns an error, without the mutex, if ctx ends first.
func (m contextMutex) lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for another request to finish with storage: %w", ctx.Err())
	}
}

func (m contextMutex) unlock() { <-m }

// lockQueue lets one request of this process at a time use the storage lock of one path.
type lockQueue struct {
	// front is locked by the request whose turn it is.
	front contextMutex

	// length counts the request at the front and those that wait. Process.mu guards it.
	length int
}

// waitInQueue waits until the caller is at the front of this process's queue for a path. The
// caller must then call leave, which lets the next request go. It fails at once with errQueueFull
// if the queue is too long.
func (p *Process) waitInQueue(ctx context.Context, path string) (leave func(), err error) {
	queue, isFull := p.joinQueue(path)
	if isFull {
		p.leaveQueue(path, queue)
		return nil, errQueueFull
	}
	if err := queue.front.lock(ctx); err != nil {
		p.leaveQueue(path, queue)
		return nil, err
	}
	return func() {
		queue.front.unlock()
		p.leaveQueue(path, queue)
	}, nil
}

// joinQueue counts the caller in the queue for a path, which it creates if necessary, and reports
// whether that exceeds maxQueueLength. In either case the caller must call leaveQueue.
func (p *Process) joinQueue(path string) (queue *lockQueue, isFull bool) {
	p.mu.Lock()
	defer p.mu.Unlock()

	queue = p.queues[path]
	if queue == nil {
		queue = &lockQueue{front: newContextMutex()}
		setInMap(&p.queues, path, queue)
	}
	queue.length++
	return queue, queue.length > maxQueueLength
}

// leaveQueue undoes joinQueue. It deletes an empty queue, so that an idle user takes no memory.
func (p *Process) leaveQueue(path string, queue *lockQueue) {
	p.mu.Lock()
	defer p.mu.Unlock()

	queue.length--
	if queue.length == 0 {
		delete(p.queues, path)
	}
}
