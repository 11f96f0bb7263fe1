from heatloss.pricing import price_repair, yearly_loss


def price(make, operation, loss, day_c, confirmed):
    return price_repair(operation, [yearly_loss(make, operation, loss, day_c)], confirmed)
