package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/nats-io/nats.go"

	"github.com/fragpack/fragpack/internal/broker/bus"
	"github.com/fragpack/fragpack/internal/core"
)

// copyTimeout lets a busy owner finish a snapshot, and then copy millions of items.
const copyTimeout = 10 * time.Second

// Send puts a query to the owner of a class.
func Send(ctx context.Context, b *bus.Bus, class core.Class, q Query) (Answer, error) {
	timeout := bus.Timeout
	if q.State != nil && q.State.Page == "" {
		timeout = copyTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var answer Answer
	var reply *nats.Msg
	subject, permissions := b.OwnerSubject(class, bus.OwnerLookup), b.Watch()
	request, err := json.Marshal(q, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		reply, err = b.Conn.RequestWithContext(ctx, subject, request)
	}
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	switch {
	case errors.Is(err, nats.ErrNoResponders):
		return answer, fmt.Errorf("no worker serves class %s", class)
	case err != nil:
		return answer, fmt.Errorf("query the owner of class %s: %w", class, permissions.OrDenial(subject, err))
	case answer.Error != "":
		return answer, fmt.Errorf("the owner of class %s says: %s", class, answer.Error)
	}
	return answer, nil
}

// SendAll puts one query to many classes. The answer of one that fails is zero.
func SendAll(ctx context.Context, b *bus.Bus, classes []core.Class, q Query) ([]Answer, error) {
	return bus.ForEach(classes, func(class core.Class) (Answer, error) { return Send(ctx, b, class, q) })
}

// Classes returns every class that has ever had an event.
func Classes(ctx context.Context, b *bus.Bus) (all []core.Class, err error) {
	events, err := b.Stream(ctx, bus.Assignments)
	if err != nil {
		return nil, err
	}
	info, err := events.Info(ctx, b.AllEvents())
	if err != nil {
		return nil, err
	}
	for subject := range info.State.Subjects {
		if class, ok := core.ClassOf(subject); ok && class != core.Invalid {
			all = append(all, class)
		}
	}
	slices.Sort(all)
	return all, nil
}
